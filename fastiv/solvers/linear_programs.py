"""Many linear programs over one feasible set, on one warm-started HiGHS model."""

from typing import Any

import numpy as np

from .._errors import FastIVError
from .._types import Floats


class Polyhedron:
    """The points θ with lower ≤ rows @ θ ≤ upper. Limits may be infinite."""

    def __init__(self, rows: Floats, lower: Floats, upper: Floats) -> None:
        import highspy

        self.size, self.statuses = rows.shape[1], highspy.HighsModelStatus
        self.columns = np.arange(self.size, dtype=np.int32)
        self.model: Any = highspy.Highs()
        # Only the objective changes, so the last basis stays feasible: the primal simplex (4).
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}
        tolerances = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for name, value in {**options, **tolerances, "small_matrix_value": 1e-12}.items():
            self.model.setOptionValue(name, value)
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

    def minimum(self, objective: Floats) -> float:
        """−inf if there is no limit, and NaN if the set is empty."""
        length = np.abs(objective).max() or 1.0
        self.model.changeColsCost(self.size, self.columns, objective / length)
        for strategy in (4, 1):
            self.model.run()
            status = self.model.getModelStatus()
            if strategy == 1:
                self.model.setOptionValue("simplex_strategy", 4)
            if status == self.statuses.kOptimal:
                return self.model.getObjectiveValue() * length
            if status == self.statuses.kUnbounded:
                return -np.inf
            if status == self.statuses.kInfeasible:
                return np.nan
            self.model.clearSolver()  # once more from scratch, by the dual simplex
            self.model.setOptionValue("simplex_strategy", 1)
        raise FastIVError(
            f"A linear program ended with the status {status.name[1:]}. Use a smaller basis, or "
            "add value_range or curvature."
        )

    def ranges(self, objectives: Floats) -> tuple[Floats, Floats]:
        """The least and greatest value of each row of `objectives`; NaN if the set is empty."""
        if np.isnan(self.minimum(np.zeros(self.size))):
            return np.full(len(objectives), np.nan), np.full(len(objectives), np.nan)
        lower = [self.minimum(row) for row in objectives]
        return np.array(lower), -np.array([self.minimum(-row) for row in objectives[::-1]])[::-1]
