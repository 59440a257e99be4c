"""Encode a parsed formula and its data as a layout, a source of blocks and a reader."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..rows.blocks import Layout, Memory, PanelFacts, Source
from ..sources.factors import Factor
from ..sources.panel import Grid
from ..sources.sampling import Coding, Sampling
from ..sources.streams import Encoded
from .encoding.curve_form import assign_curve_roles
from .encoding.level_scan import scan_levels
from .encoding.roles import assign_roles
from .evaluation.scanning import Scan
from .evaluation.transform_state import learn_transforms
from .instrument_factors import Lifted
from .lint.terms import lint_terms
from .reader import FormulaReader


class EncodedModel(NamedTuple):
    layout: Layout
    source: Source
    reader: FormulaReader
    grid: Grid | None  # of a panel


def encode_model(
    lifted: Lifted,
    scan: Scan,
    sampling: Sampling,
    extra: tuple[str, ...],
    whole: Sequence[str] | None,
) -> EncodedModel:
    """Fit a formula's transforms, find its levels, and encode its terms as blocks of rows.

    `extra` names further columns for the blocks. `whole` is None unless the bracket is a curve's;
    it then names the products that stay single regressors.
    """
    roles, weights, clusters = lifted.roles, sampling.weights, sampling.cluster_labels
    learn_transforms(scan)
    labelled = list(dict.fromkeys([*sampling.labelled, *roles.absorbed_columns]))
    level_scan, labels = scan_levels(scan, roles.terms, labelled)
    if whole is None:
        layout, encoders = assign_roles(roles, level_scan, weights, clusters)
    else:
        layout, encoders = assign_curve_roles(roles, level_scan, weights, clusters, whole)
    if scan.stream:
        coding = sampling.on_stream(scan.stream, labels)
        grid = coding.grid
        factors = {
            Factor.of_stream(columns, scan.stream, labels): None for columns in roles.absorbed
        }
    else:
        assert scan.whole is not None
        coding = Coding(sampling)
        grid = scan.whole.panel.probed_grid() if scan.whole.panel else None
        factors = dict(Factor.of_piece(columns, scan.whole.piece) for columns in roles.absorbed)
    absorbed = {factor.name: factor.columns for factor in factors}
    layout = replace(layout, absorbed=absorbed, lint=lint_terms(roles, level_scan))
    if lifted.factors:
        layout = replace(layout, instrument_factors={f.name: f.columns for f in lifted.factors})
    if grid:
        sampling = replace(sampling, panel=grid.panel)
        facts = PanelFacts(grid.panel.unit, grid.describe(), sampling.by_period)
        layout = replace(layout, panel=facts)

    reader = FormulaReader(
        encoders, scan.state, level_scan.orders, sampling, tuple(factors), tuple(lifted.factors)
    )
    names = (
        *dict.fromkeys(name for encoder in encoders for name in encoder.names),
        *layout.absorbed,
        *layout.instrument_factors,
    )
    source: Source
    if scan.stream:
        encode = partial(reader.fitted_piece, names, extra, coding)
        narrowed = partial(reader.fitted_stream, scan.stream, scan.needs.columns, names, coding)
        source = Encoded(scan.stream, scan.needs.inputs, encode, narrowed)
    else:
        assert scan.whole is not None
        codes = {factor.name: column for factor, column in (lifted.factors | factors).items()}
        source = Memory(reader.block(scan.whole, names, extra, coding=coding, factor_codes=codes))
    return EncodedModel(layout, source, reader, grid)
