"""``fastiv demo``: an endogenous design, its estimate, and the bias of ordinary regression."""

import time
from typing import Any

import numpy as np

from .. import simulate
from ..estimators.series.sieve_iv import sieve_iv
from ..estimators.series.smooth_iv import smooth_iv
from .output import check_destinations, save_plot


def demo(rows: int, plot: str, seed: int) -> None:
    check_destinations(None, plot)
    design = simulate.benchmark(rows, rng=seed)
    regression = sieve_iv("y ~ [x ~ x]", design.data, rng=seed)
    start = time.perf_counter()
    fit = smooth_iv(design.formula, design.data, rng=seed)
    fit.band()
    seconds = time.perf_counter() - start

    def draw() -> Any:
        ax = fit.plot()
        points = np.asarray(ax.lines[0].get_xdata())
        ax.plot(points, design.truth(points), "k--", linewidth=1, label="true curve")
        ax.plot(points, regression.curve(points), color="C3", label="ordinary regression")
        ax.set_title(f"y = sin 4x + u with x endogenous, {rows:,} rows")
        ax.legend(frameon=False)
        return ax

    print(fit.summary())
    print(f"\nThe fit and its band took {seconds:.3f} seconds.")
    save_plot(plot, draw)
    print(f"The plot is in {plot}.")
