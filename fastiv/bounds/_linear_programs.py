"""Many linear programs over one feasible set, on one warm-started HiGHS model."""

from typing import Any

import numpy as np

from .._calls import smaller_model
from .._errors import FastIVError
from .._types import Floats

# Only the objective changes, so the last basis stays feasible, which suits the primal simplex.
PRIMAL: dict[str, Any] = {"solver": "simplex", "simplex_strategy": 4}
# Fallbacks if that is inconclusive, as when weak instruments make the rows nearly dependent.
FROM_SCRATCH: tuple[dict[str, Any], ...] = ({"simplex_strategy": 1}, {"solver": "ipm"})


class Polyhedron:
    """The points θ with lower ≤ rows @ θ ≤ upper. Limits may be infinite."""

    def __init__(self, rows: Floats, lower: Floats, upper: Floats) -> None:
        import highspy

        self.size, self.statuses = rows.shape[1], highspy.HighsModelStatus
        self.columns = np.arange(self.size, dtype=np.int32)
        self.model: Any = highspy.Highs()
        tolerances = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        self._set({"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12})
        self._set(PRIMAL | tolerances)
        free = np.full(self.size, np.inf)
        self.model.addVars(self.size, -free, free)
        lengths = np.abs(rows).max(axis=1, initial=0)
        lengths[lengths == 0] = 1
        rows = rows / lengths[:, None]
        at, column = np.nonzero(np.abs(rows) > 1e-12)
        starts = np.searchsorted(at, np.arange(len(rows))).astype(np.int32)
        limits = lower / lengths, upper / lengths
        self.model.addRows(
            len(rows), *limits, len(at), starts, column.astype(np.int32), rows[at, column]
        )

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self.model.setOptionValue(name, value)

    def minimum(self, objective: Floats) -> float:
        """Return the minimum of objective @ θ: −inf if unbounded, and NaN if the set is empty."""
        length = np.abs(objective).max() or 1.0
        self.model.changeColsCost(self.size, self.columns, objective / length)
        for changes in ({}, *FROM_SCRATCH):
            self._set(changes)
            self.model.run()
            status = self.model.getModelStatus()
            if changes:
                self._set(PRIMAL)
            if status == self.statuses.kOptimal:
                return self.model.getObjectiveValue() * length
            if status == self.statuses.kUnbounded:
                return -np.inf
            if status == self.statuses.kInfeasible:
                return np.nan
            self.model.clearSolver()
        raise FastIVError(
            f"A linear program ended with the status {status.name[1:]}. {smaller_model()}, or "
            "add value_range or curvature."
        )

    def ranges(self, objectives: Floats) -> tuple[Floats, Floats]:
        """Return the minimum and maximum of each row of `objectives`; NaN if the set is empty."""
        if np.isnan(self.minimum(np.zeros(self.size))):
            return np.full(len(objectives), np.nan), np.full(len(objectives), np.nan)
        lower = [self.minimum(row) for row in objectives]
        # Going back along the rows keeps each program close to the one before it.
        upper = [-self.minimum(-row) for row in objectives[::-1]]
        return np.array(lower), np.array(upper)[::-1]
