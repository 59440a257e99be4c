"""One order for a category's levels, from those that the pieces of a table declare."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any


def ordered_levels(levels: Collection[Any], orders: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
    """Return the levels in the declared orders, if those agree, and else sorted."""
    try:
        ranked = sorted(levels)
    except TypeError:
        ranked = sorted(levels, key=str)
    rank = {level: k for k, level in enumerate(ranked)}
    chains = [[rank[level] for level in order if level in rank] for order in orders]
    return tuple(ranked[k] for k in _merged(chains, len(ranked)))


def _merged(chains: list[list[int]], count: int) -> Sequence[int]:
    """Return the lexicographically first order of 0, ..., count − 1 that respects every chain.

    This is a topological sort. If the chains conflict, the natural order is returned.
    """
    later, waiting = defaultdict(list), [0] * count
    for first, second in {pair for chain in chains for pair in pairwise(chain)}:
        later[first].append(second)
        waiting[second] += 1
    ready, order = [k for k in range(count) if not waiting[k]], []
    while ready:
        order.append(heapq.heappop(ready))
        for k in later[order[-1]]:
            waiting[k] -= 1
            if not waiting[k]:
                heapq.heappush(ready, k)
    return order if len(order) == count else range(count)
