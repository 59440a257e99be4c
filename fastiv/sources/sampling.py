"""How the rows were sampled: their weights, their clusters, and their units and periods."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pandas as pd

from .._errors import FastIVError
from .._types import Cluster, Floats, Indices
from ..rows.time_order import POSITION
from .clusters import cluster_codes
from .columns import Piece
from .factors import Factor, paired
from .panel import Grid, Panel, PanelRows
from .streams import Stream


@dataclass(frozen=True)
class Sampling:
    weights: str | None = None
    # For each way of clustering, the columns whose cells are the clusters.
    clusters: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    panel: Panel | None = None
    by_period: bool = False  # whether the panel's periods are the clusters, in their order
    has_lags: bool = False  # whether the covariance needs the rows' positions in the panel

    @classmethod
    def named(cls, weights: Any, cluster: Cluster, panel: Any, known: Sequence[Any]) -> "Sampling":
        """Read the options of a function. `known` are the data's columns."""
        if not isinstance(weights, str | None):
            raise FastIVError("With a formula, weights must be the name of a column.")
        # Of two names for the same cells, such as a^b and b^a, the first is kept.
        ways = {_cluster_columns(name, known): name for name in reversed(cluster_names(cluster))}
        clusters = {name: columns for columns, name in reversed(ways.items())}
        return cls(weights, clusters, Panel.named(panel))

    @property
    def cluster_labels(self) -> tuple[str, ...]:
        return (self.panel.time,) if self.panel and self.by_period else tuple(self.clusters)

    @property
    def labelled(self) -> tuple[str, ...]:
        """The columns that are read as labels."""
        clusters = (name for columns in self.clusters.values() for name in columns)
        return tuple(dict.fromkeys((*clusters, *(self.panel.columns if self.panel else ()))))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.labelled if self.weights is None else (self.weights, *self.labelled)

    def within(self, known: Sequence[Any]) -> "Sampling":
        """Return the sampling design without the parts whose columns are not among the `known`."""
        has = set(known).issuperset
        return replace(
            self,
            weights=self.weights if self.weights in known else None,
            clusters={name: columns for name, columns in self.clusters.items() if has(columns)},
            panel=self.panel if self.panel and has(self.panel.columns) else None,
        )

    def on_stream(self, stream: Stream, labels: Mapping[str, pd.Index]) -> "Coding":
        """Find the codes that a stream's pieces share, given its `labelled` columns' labels."""
        ways = tuple(Factor.of_stream(own, stream, labels) for own in self.clusters.values())
        return Coding(self, ways, self.panel.of_stream(stream, labels) if self.panel else None)


@dataclass(frozen=True, eq=False)
class Coding:
    """The encoder of rows' clusters and panel positions. A stream needs `factors` and `grid`."""

    sampling: Sampling
    factors: tuple[Factor, ...] = ()
    grid: Grid | None = None

    def panel_rows(self, piece: Piece) -> PanelRows | None:
        if self.grid:
            return self.grid.rows(piece)
        return self.sampling.panel.rows(piece) if self.sampling.panel else None

    def positions(self, panel: PanelRows | None) -> dict[str, Floats]:
        """Return the column of positions, if lags need it or it marks rows as incomplete."""
        is_needed = panel and (self.sampling.has_lags or self.grid or panel.has_unplaced)
        return {POSITION: panel.positions()} if panel and is_needed else {}

    def clusters(self, piece: Piece, panel: PanelRows | None) -> tuple[Indices, ...]:
        if panel and self.sampling.by_period:
            return (panel.periods,)
        if self.factors:
            return tuple(factor.codes(piece) for factor in self.factors)
        ways = self.sampling.clusters.values()
        return tuple(reduce(_crossed, (cluster_codes(piece[n]) for n in own)) for own in ways)


def _crossed(first: Indices, second: Indices) -> Indices:
    return cluster_codes(paired(first, second, int(second.max(initial=0)) + 1))


def is_two_way(cluster: Cluster) -> bool:
    return isinstance(cluster, list | tuple) and len(cluster) > 1


def cluster_names(cluster: Cluster) -> tuple[str, ...]:
    if cluster is None:
        return ()
    names = (cluster,) if isinstance(cluster, str) else cluster
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise FastIVError("With a formula, cluster must be the name of a column, or a list of two.")
    if not 0 < len(set(names)) <= 2:
        raise FastIVError(f"cluster takes one column or two, not {len(names)}.")
    return tuple(dict.fromkeys(names))


def _cluster_columns(name: str, known: Sequence[Any]) -> tuple[str, ...]:
    if name in known:
        return (name,)
    if "^" in name:
        return tuple(sorted({part.strip().strip("`") for part in name.split("^")}))
    parts = re.split(r"[\s+,:#*]+", name)
    if set(parts) <= set(known):
        raise FastIVError(
            f"There is no column {name!r}. For two ways of clustering give cluster={parts!r}, or "
            f"repeat --cluster. For their cells, give cluster={'^'.join(parts)!r}."
        )
    return (name,)
