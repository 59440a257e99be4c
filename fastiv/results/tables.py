"""What maketables' ETable asks of a result."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..inference.reference_laws import normal_quantile
from .report import Result

COLUMNS = ["b", "se", "t", "p", "ci95l", "ci95u"]


def beside(points: Mapping[str, Any], results: Mapping[str, Any]) -> pd.DataFrame:
    """Join points and results in one frame.

    A column named like a result gets a trailing underscore.
    """
    renamed = {f"{name}_" if name in results else name: own for name, own in points.items()}
    columns = {**renamed, **results}
    if all(isinstance(own, np.ndarray) and own.dtype == float for own in columns.values()):
        # pandas takes a matrix with ready labels several times faster than it takes a dict.
        matrix = np.array(list(columns.values())).T
        return pd.DataFrame(matrix, columns=_labels(*columns).copy(deep=True), copy=False)
    return pd.DataFrame(columns)


@lru_cache(maxsize=32)
def _labels(*names: str) -> pd.Index:
    return pd.Index(names)


def normal_rows(labels: Any, estimates: Any, errors: Any) -> pd.DataFrame:
    """Return the rows of a table, for estimates with normal errors."""
    b, se = pd.Series(list(estimates), labels), pd.Series(list(errors), labels)
    t, half = b / se.where(se > 0), normal_quantile(0.95) * se
    p = t.map(lambda ratio: math.erfc(abs(ratio) / math.sqrt(2)))
    return pd.concat([b, se, t, p, b - half, b + half], axis=1, keys=COLUMNS)


class Tabulated(Result, ABC):
    """A result that can be a column of an ETable."""

    @abstractmethod
    def _rows_for_table(self) -> pd.DataFrame:
        """Return the estimates, standard errors, their ratios, p-values and limits."""

    def _statistics(self) -> dict[str, Any]:
        """Return the table's footer.

        Its keys are labels, as ETable takes those from its first model only.
        """
        about = self._about
        strengths = ", ".join(f"{value:,.1f}" for value in about.strength.effective.values())
        clusters = ", ".join(f"{count:,}" for count in about.clusters.values())
        return {"N": self.nobs, "Effective F": strengths, "Clusters": clusters}

    def _covariance_kind(self) -> str:
        return "clustered" if self._about.clusters else "robust"

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._rows_for_table().set_axis(COLUMNS, axis=1)
        if table.empty:  # maketables cannot format empty columns of floats
            table = table.astype(object)
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        return {**self._statistics(), "se_type": self._covariance_kind()}.get(key) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key, value in self._statistics().items() if value]

    @property
    def __maketables_depvar__(self) -> str:
        return self._about.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._about.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = "+".join(self._about.clusters) or None
        return {"vcov_type": self._covariance_kind(), "clustervar": clusters}
