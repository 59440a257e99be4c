"""A simulated sample, and the draws that all designs start from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import integer
from .._types import Floats, Seed


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated sample.

    Attributes
    ----------
    data : DataFrame
        For `functional`, a dict of arrays.
    formula : str
    truth : callable
        The unknown function.
    params : dict
        The true values of any parameters.
    """

    data: Any
    formula: str
    truth: Callable[..., Any]
    params: dict[str, float] = field(default_factory=dict)


def normals(count: int, n: int, rng: Seed) -> Floats:
    return np.random.default_rng(rng).standard_normal((count, integer("n", n, 1, 10**9)))


def uniform(normal: Floats) -> Floats:
    """Map standard normal draws to uniform ones on (0, 1), by Φ."""
    from scipy.special import ndtr

    return ndtr(normal)


def simulation(formula: str, truth: Any, params: Any = (), **columns: Any) -> Simulation:
    return Simulation(pd.DataFrame(columns, copy=False), formula, truth, dict(params))


def sine(x: Any) -> Any:
    return np.sin(4 * np.asarray(x))
