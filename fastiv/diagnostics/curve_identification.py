"""What a strong pooled first stage does not show: weak groups, and bends that controls may fake."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ..inference.moves.recipes import columns_of
from ..moments.fixed_effects.absorbed import listed
from ..moments.gram import Moments
from ..quasi_bayes.group_strength import GroupStrength
from ..rows.categories import level_label
from ..rows.sample import Sample
from ..solvers.projection import project
from .checks import WEAK, is_weak
from .strength import Strength

MOST_EXPLAINED = 0.1  # the share of an instrument's variance that linear controls explain unnoted


def weak_groups(sample: Sample, groups: Sequence[GroupStrength], pooled: Strength) -> Iterator[str]:
    """Warn of each grouping in which some group's F is low, unless the pooled F warns already.

    A group's classical F is lowered as far as the fit's covariance lowers the pooled one.
    """
    for own in () if is_weak(pooled) else groups:
        name, levels = own.regressor, sample.layout.levels.get(own.group.name)
        discount = min(pooled.effective[name] / max(pooled.classical[name], 1e-300), 1)
        statistics = discount * own.first_stage_f
        if not len(weak := np.flatnonzero(statistics < WEAK)):
            continue
        labels = [level_label((levels or own.group.nodes.tolist())[k]) for k in weak]
        yield (
            f"The instruments are weak for {name} where {own.group.name} is {', '.join(labels)} "
            f"(F as low as {statistics.min():.1f}). A slope there may be biased toward least "
            "squares or toward the other groups', so do not trust a comparison with it."
        )


def controls_that_may_bend(sample: Sample, moments: Moments) -> tuple[str, ...]:
    """Return a note if controls that enter as mere lines predict much of an instrument.

    The instrument's square then predicts theirs, so an effect of theirs that bends passes for a
    bend in g. A line's moments are safe from that, if the instrument's mean is linear in them.
    """
    sieve, layout, gram = moments.sieve, sample.layout, moments.gram
    lines = _continuous_lines(sample, sieve.controls.owners)
    if not lines.any():
        return ()
    unit, design = np.eye(len(gram)), sieve.instruments
    basis, controls = unit[:, : design.size], unit[:, -1 - sieve.controls.size : -1]
    others = np.column_stack([basis @ design.constant, controls[:, ~lines]])
    every_control = np.hstack([others, controls[:, lines]])
    expanded = dict.fromkeys(axis.name for axis in design.axes if axis.name in layout.excluded)
    for axis in map(design.axis, expanded):
        rank = basis @ design.lift(axis.name, axis.places[:, None])[:, 0]
        residuals = [rank - project(gram, rank, given) for given in (others, every_control)]
        before, after = (float(own @ gram @ own) for own in residuals)
        share = (before - after) / max(before, 1e-300)
        if share > MOST_EXPLAINED:
            names = listed(np.array(sieve.controls.labels)[lines].tolist())
            return (
                f"Controls that enter linearly ({names}) explain {share:.0%} of {axis.name}. If "
                "their own effect bends, that passes for a bend in g. See whether the curve "
                "survives adding their squares.",
            )
    return ()


def _continuous_lines(sample: Sample, owners: Sequence[str]) -> np.ndarray:
    """Mark the numeric controls that are not dummies, and whose variables are in no other term."""
    layout = sample.layout
    sources = {name: columns_of(layout, name) for name in dict.fromkeys(owners)}
    uses = Counter(source for own in sources.values() for source in own)

    def is_line(name: str) -> bool:
        is_dummy = name in layout.levels or sample.range(name) == (0, 1)
        return not is_dummy and all(uses[source] == 1 for source in sources[name])

    return np.array(list(map(is_line, owners)), dtype=bool)
