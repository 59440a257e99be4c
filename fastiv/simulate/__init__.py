"""Simulated designs, each with its true function.

Each function takes ``rng`` and returns a `Simulation`. All but `planted` take the number of rows.
"""

from ._drawing import Simulation
from ._examples import (
    additive,
    benchmark,
    duration,
    functional,
    hermite,
    horowitz,
    location_scale,
    markov,
    ordered_choice,
    panel,
    partially_linear,
    roy,
    single_index,
    transformation,
    triangular,
    varying,
)
from ._random_problems import RandomProblem, random_problem
from ._trials import demand, planted, trial

__all__ = [
    "RandomProblem",
    "Simulation",
    "additive",
    "benchmark",
    "demand",
    "duration",
    "functional",
    "hermite",
    "horowitz",
    "location_scale",
    "markov",
    "ordered_choice",
    "panel",
    "partially_linear",
    "planted",
    "random_problem",
    "roy",
    "single_index",
    "transformation",
    "trial",
    "triangular",
    "varying",
]
