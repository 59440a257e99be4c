"""The picture at the top of docs/studies.md."""

import matplotlib.pyplot as plt
import numpy as np


def draw_coverage(covered, path):
    """`covered` has, for each function, its bands' rates and its intervals', by design."""
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 4.8), sharey=True, layout="constrained")
    for ax, kind, title in zip(axes, (0, 1), ("Uniform bands", "Intervals"), strict=True):
        for place, both in enumerate(covered.values()):
            rates = np.ravel(both[kind])
            offsets = np.linspace(-0.2, 0.2, len(rates))
            colour = "C3" if len(rates) and np.nanmean(rates) < 0.9 else "C0"
            ax.plot(rates, place + offsets, "o", color=colour, markersize=3.5, alpha=0.6)
        ax.axvline(0.95, color="0.3", linestyle="--", linewidth=1)
        ax.set(xlim=(0, 1.03), xlabel="coverage at a nominal 95%", title=title)
        ax.grid(axis="y", color="0.92")
    axes[0].set_yticks(range(len(covered)), list(covered))
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=100)
