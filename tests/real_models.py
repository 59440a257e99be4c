"""The real data sets of models.json, in the folder FASTIV_DATA, each with its usual model."""

import json
import os
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

# For each data set, the control that the methods with a second variable get.
CONTROLS = {
    "adh": "l_sh_popedu_c",
    "airfare": "y00",
    "angrist_krueger": "yob",
    "blp": "hpwt",
    "classsize": "pct_disadvantaged",
    "engel": "nkids",
    "fish": "mon",
    "gasoline": "log_hhr_age",
    "k401": "inc",
    "mroz": "exper",
    "rueda": "lpopulation",
}
NAMES = tuple(CONTROLS)


class RealModel(NamedTuple):
    name: str
    data: pd.DataFrame  # its complete rows
    formula: str
    options: dict

    @property
    def y(self):
        return self.formula.partition(" ~")[0]

    @property
    def x(self):
        return self.formula.partition("[")[2].partition(" ~")[0]

    @property
    def control(self):
        return CONTROLS[self.name]

    @property
    def two_regressors(self):
        """The formula with that control moved to both sides of the bracket."""
        outside, _, bracket = self.formula.partition("[")
        outside = re.sub(rf"(C\({self.control}\)|\b{self.control}) \+ ", "", outside)
        return f"{outside}[{bracket[:-1].replace(' ~', f' + {self.control} ~')} + {self.control}]"


@cache
def real_model(name):
    folder = Path(os.environ["FASTIV_DATA"])
    lists = (json.loads((folder / own).read_text()) for own in ("models.json", "more_models.json"))
    model = next(own[name] for own in lists if name in own)
    data, words = pd.read_csv(folder / model["file"]), re.findall(r"\w+", model["formula"])
    complete = data.dropna(subset=data.columns.intersection(words))
    return RealModel(name, complete, model["formula"], model["options"])
