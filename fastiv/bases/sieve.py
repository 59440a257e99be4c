"""The bases on both sides of a model, with defaults for whatever the user did not give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from .._calls import smaller_model
from .._checks import MAX_COLUMNS, choice
from .._errors import FastIVError, IdentificationError, unknown_name
from ..formulas.syntax.absorbing import absorb_advice
from ..rows.blocks import Form
from ..rows.levels import absorbed_dummies, within_df
from ..rows.quantiles import Finder, exact_quantiles
from ..rows.sample import Sample
from .axis import Axis
from .design import Column, Design
from .families import Basis, BSpline, Family, Indicator
from .linear_terms import Linear
from .placing import line_axis, nested_axes

QUANTILE_SPLINE = BSpline(knots="quantile")
LINE = BSpline(1, 1)
INSTRUMENT_SEGMENTS = 4  # for each segment of the regressor's spline
MANY_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Sieve:
    """Two-stage least squares of the outcome on [regressors, controls], with the instruments
    [instruments, controls]."""

    regressors: Design
    instruments: Design
    controls: Linear
    outcome: Column

    @cached_property
    def all_regressors(self) -> Design:
        return self.regressors + self.controls.design

    @cached_property
    def all_instruments(self) -> Design:
        return self.instruments + self.controls.design

    @cached_property
    def structural(self) -> Design:
        """[regressors, controls, outcome]."""
        return self.all_regressors + Design.of(self.outcome)

    @cached_property
    def whole(self) -> Design:
        """[instruments, regressors, controls, outcome], the order of the moments."""
        return self.instruments + self.structural


def centred_outcome(sample: Sample, name: str | None = None) -> Column:
    name = name or sample.layout.outcome
    return Column(name, sample.mean(name) if sample.layout.intercept else 0.0)


def by_name(option: str, basis: Basis | None, names: Sequence[str]) -> dict[str, Family]:
    """Check the option's basis, and return its family for each variable that it covers."""
    if basis is None:
        return {}
    families = dict(basis) if isinstance(basis, Mapping) else dict.fromkeys(names, basis)
    for name, family in families.items():
        if name not in names:
            raise unknown_name(name, names, f"variable for {option} named")
        if not isinstance(family, Family):
            raise FastIVError(
                f"{option} must be BSpline(), Legendre(size), Cosine(size) or Indicator(), or a "
                f"dict of them by variable, not {family!r}."
            )
    return families


def slow_growth(nobs: int) -> int:
    """Return the segments for a model with no rule to choose them: 2 at n = 2,000, 6 at 200,000."""
    return max(round(nobs**0.2 / 2), 1)


def is_unsized(family: Family) -> bool:
    """Return whether a family is a spline whose segments are still to be chosen."""
    return isinstance(family, BSpline) and family.segments is None


def regressor_families(
    sample: Sample, basis: Basis | None, default: Family = BSpline(), *, names: Sequence[str] = ()
) -> dict[str, Family]:
    """Return the family of each regressor, or of each of `names`.

    A variable with no more values than one polynomial piece can fit is discrete.
    """
    names = names or sample.layout.regressors
    given, families = by_name("basis", basis, names), {}
    for name in names:
        family, values = given.get(name, default), sample.few_values(name)
        if isinstance(family, BSpline) and is_unsized(family) and values is not None:
            family = Indicator() if len(values) <= family.degree + 1 else family
        is_named = isinstance(basis, Mapping) and name in basis
        if name in sample.layout.form.linear and not is_named:
            family = Indicator() if values is not None and len(values) == 2 else LINE
        is_shared = not isinstance(basis, Mapping) or family is LINE  # not chosen for this one
        families[name] = Indicator() if name in sample.layout.levels and is_shared else family
    return families


def _instrument_family(
    sample: Sample, name: str, given: Family | None, regressors: Mapping[str, Family]
) -> Family:
    """Return an instrument's family. A spline is left unsized if it follows the regressors'."""
    if name in sample.layout.levels and not isinstance(given, Indicator):
        return Indicator()
    if given is not None:
        return given
    if name in regressors:
        return regressors[name]
    if sample.few_values(name) is not None:
        return Indicator()
    smooth = [regressors[x] for x in sample.layout.endogenous] + list(regressors.values())
    curved = (
        family for family in smooth if not isinstance(family, Indicator) and family is not LINE
    )
    lead = next(curved, BSpline())
    if not isinstance(lead, BSpline):
        return lead
    knots = lead.knots if isinstance(lead.knots, str) else "uniform"
    return BSpline(min(lead.degree + 1, 7), None, knots, lead.transform)


def instrument_families(
    sample: Sample, basis: Basis | None, default: Family, *, names: Sequence[str] = ()
) -> dict[str, Family]:
    """Return the family of each instrument, or of each of `names`, whatever the regressors' are."""
    names = names or sample.layout.instruments
    given = by_name("instrument_basis", basis, names)
    return {
        name: Indicator()
        if name in sample.layout.levels
        or (name not in given and sample.few_values(name) is not None)
        else given.get(name, default)
        for name in names
    }


def place_side(
    sample: Sample,
    families: Mapping[str, Family],
    counts: list[int],
    combine: str | None = None,
    find_knots: Finder = exact_quantiles,
) -> list[Design]:
    """Return a design for each number of segments in the splines that have none."""
    axes = nested_axes(sample, families, dict.fromkeys(families, counts), find_knots)
    levels = zip(*axes.values(), strict=True)
    return [combined(level, combine, sample.layout.form) for level in levels]


def combined(axes: Sequence[Axis], how: str | None, form: Form = Form()) -> Design:
    """Combine some axes. Where the formula has products of them, they interact in just those."""
    by_name = {axis.name: axis for axis in axes}
    products = form.products_among(by_name)
    if how == "tensor" or not products:
        return Design.combine(axes, how or ("tensor" if len(axes) <= 2 else "additive"))
    if len(axes) == 2 and products[0][1] in form.linear:
        return Design.combine(axes, "tensor")
    design = Design.combine(axes, "additive")
    for names in products:
        first, *others = (by_name[name] for name in names)
        term = (first if form.bends_in(names) else line_axis(first), *map(line_axis, others))
        design += Design.interaction(term)
    return design


def _segment_count(axis: Axis) -> int:
    """Return a spline's segments. Another family counts as a cubic spline of its size would."""
    return (axis.family.segments or 1) if isinstance(axis.family, BSpline) else axis.size - 3


def place_sieves(
    sample: Sample,
    basis: Basis | None,
    instrument_basis: Basis | None,
    combine: str | None,
    controls: Linear,
    segments: Sequence[int] = (1,),
    *,
    most_instruments: int = MAX_COLUMNS,
    ratio: int = INSTRUMENT_SEGMENTS,
) -> list[Sieve]:
    """Return a sieve for each number of segments in the splines that have none.

    An instrument's spline has `ratio` times as many. The list ends at `most_instruments` functions.
    """
    choice("combine", combine, None, "tensor", "additive")
    layout, families = sample.layout, regressor_families(sample, basis)
    counts = list(segments if any(map(is_unsized, families.values())) else segments[:1])
    regressor_axes = nested_axes(sample, families, dict.fromkeys(families, counts))
    endogenous = [regressor_axes[x] for x in layout.endogenous or layout.regressors]
    finest = [max(map(_segment_count, axes)) for axes in zip(*endogenous, strict=True)]
    given = by_name("instrument_basis", instrument_basis, layout.instruments)
    wanted = {w: _instrument_family(sample, w, given.get(w), families) for w in layout.instruments}
    unplaced = {w: family for w, family in wanted.items() if families.get(w) != family}
    own_counts = {
        w: [(1 if w in families else ratio) * max(c, 1) for c in finest] for w in unplaced
    }
    placed = regressor_axes | nested_axes(sample, unplaced, own_counts)
    sieves: list[Sieve] = []
    for level in range(len(counts)):
        x_axes = [axes[level] for axes in regressor_axes.values()]
        w_axes = [placed[name][level] for name in layout.instruments]
        try:
            regressors = combined(x_axes, combine, layout.form)
            instruments = combined(w_axes, combine, layout.form)
        except FastIVError:
            if not sieves:
                raise
            break
        rows = within_df(sample) - controls.size
        if sieves and not regressors.size <= instruments.size <= min(most_instruments, rows):
            break
        if not sieves or regressors.size > sieves[-1].regressors.size:
            sieves.append(Sieve(regressors, instruments, controls, centred_outcome(sample)))
    check_rows(sample, max(sieves[0].all_instruments.size, sieves[0].all_regressors.size))
    return sieves


def largest_category(sample: Sample) -> str | None:
    """Return the control that has the most dummies, if they are many."""
    layout = sample.layout
    names = [n for n in layout.controls if n in layout.levels and not layout.categories[n].times]
    name = max(names, key=lambda name: len(layout.levels[name]), default=None)
    return name if name and len(layout.levels[name]) > MANY_LEVELS else None


def absorbing_advice(sample: Sample) -> str:
    name = largest_category(sample)
    return f" {absorb_advice(name)}" if name else ""


def check_rows(sample: Sample, columns: int, advice: str | None = None) -> None:
    """Refuse a model with more columns than the limit or the rows allow."""
    advice = advice or f"{smaller_model()}, or use fewer controls."
    if columns > MAX_COLUMNS:
        raise FastIVError(
            f"The model would have {columns:,} columns, and the limit is {MAX_COLUMNS:,}. {advice}"
            + absorbing_advice(sample)
        )
    if columns >= within_df(sample):
        effects = (
            f", of which the effects use {absorbed_dummies(sample):,}"
            if sample.layout.absorbed
            else ""
        )
        raise FastIVError(
            f"The model has {columns:,} basis functions and controls on one side, but only "
            f"{sample.nobs:,} rows{effects}. {advice}"
        )


def check_order(sample: Sample, sieve: Sieve) -> None:
    """Refuse a sieve that the variables' numbers of values cannot support."""
    for axis in sieve.regressors.axes:
        values = sample.few_values(axis.name)
        if values is not None and len(values) < axis.size:
            raise IdentificationError(
                f"{axis.name!r} has {len(values)} distinct values, too few for {axis.size} basis "
                f"functions. {smaller_model()}, or use discrete_iv."
            )
    if sieve.instruments.size < sieve.regressors.size:
        raise IdentificationError(
            f"The instruments ({', '.join(sample.layout.instruments)}) give "
            f"{sieve.instruments.size} functions, fewer than the {sieve.regressors.size} of g. "
            f"{smaller_model()}, or a larger instrument_basis if the instruments have the values "
            "for it. Otherwise see linear_iv, control_function, discrete_iv and the bounds."
        )


def reported(design: Design) -> Basis:
    """Return the families as a user would pass them to get this design again."""
    families = {axis.name: design.axis(axis.name).family for axis in design.axes}
    return families if len(set(families.values())) > 1 else design.axes[0].family


def describe(design: Design) -> str:
    def one(axis: Axis) -> str:
        family = axis.family
        if not isinstance(family, BSpline):
            return f"{axis.name}: {type(family).__name__}, {axis.size} functions"
        knots = family.knots if isinstance(family.knots, str) else "given"
        transform = f", {family.transform} transform" if family.transform else ""
        pieces = f"{axis.segments} {knots} {'segments' if axis.segments > 1 else 'segment'}"
        return f"{axis.name}: degree-{family.degree} spline, {pieces}{transform}"

    terms = (" × ".join(map(one, term)) for term in design.terms if not isinstance(term, Column))
    return f"{design.size} functions ({' + '.join(terms)})"
