"""Controls that vary in so few clusters that a sandwich cannot tell their sampling error."""

from .._types import Floats
from ..moments.scores import ONE, score_covariance
from ..rows.blocks import Block
from ..rows.sample import Sample
from .strength import FEWEST_EFFECTIVE_CLUSTERS

# A control is examined if its mean is this near an end of its range: within a share of that range,
# and within what so many average clusters at the other end would give.
MOST_AWAY, CLUSTERS_AWAY = 0.15, 10


def varying_in_few_clusters(sample: Sample) -> list[str]:
    """Return the controls, such as rare dummies, that vary in very few clusters.

    Such a control is nearly always at one end of its range. Its effective number of clusters is
    1 / Σ share², over the clusters' shares of the distance from that end.

    The rows are read only if some control is of that kind.
    """
    if not sample.clusters:
        return []
    most = min(MOST_AWAY, CLUSTERS_AWAY / sample.clusters)
    usual = {}  # by control, the end of its range at which it nearly always is
    for name in sample.layout.controls:
        low, high = sample.range(name)
        for end in () if name in sample.layout.levels else (low, high):
            if 0 < abs(sample.mean(name) - end) < most * (high - low):
                usual[name] = end
    if not usual:
        return []

    def distances(block: Block) -> tuple[Block, list[Floats]]:
        return block, [(block[n] - end) / (sample.mean(n) - end) for n, end in usual.items()]

    ways = score_covariance(sample, [ONE] * len(usual), distances, joint=False).parts
    return [
        name
        for j, name in enumerate(usual)
        if any(w[j, j] * FEWEST_EFFECTIVE_CLUSTERS > 1 for w in ways)
    ]
