"""The fits of one model to several outcomes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import pandas as pd

from .._errors import FastIVError, held_warnings, unknown_name, warn
from .._types import Data, Later, PanelColumns
from ..formulas.outcomes import outcome_batches
from ..formulas.reading import Model
from ..moments.fixed_effects.absorbed import AbsorbedOutcome, listed
from ..rows.sample import Sample
from .model import ModelResult
from .report import Summary, summary_of

Fit = TypeVar("Fit", bound=ModelResult)


class UnknownOutcome(FastIVError, KeyError):
    """A mapping of fits was asked for an outcome that it lacks."""

    __str__ = FastIVError.__str__


class OutcomeFits(Mapping[str, Fit]):
    """A mapping from each outcome's name to its fit, in the model's order.

    Examples
    --------
    >>> data = fi.simulate.hermite(20_000, dgp=1, rng=0).data.eval("twice = 2 * y")
    >>> fits = fi.linear_iv("y + twice ~ [x ~ w]", data)
    >>> fits.tidy().xs("x", level="term").estimate.round().to_dict()
    {'y': 1.0, 'twice': 2.0}
    """

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, outcome: str) -> Fit:
        if outcome not in self._fits:
            raise UnknownOutcome(str(unknown_name(outcome, self._fits, "outcome")))
        return self._fits[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's own `tidy` in one frame, indexed by the outcome and the term.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        return _stacked({outcome: fit.tidy(level) for outcome, fit in self.items()})

    def summary(self) -> Summary:
        """Tabulate the bracket's coefficients, or each curve's mean slopes, with the rows used."""
        tables = {name: fit._headline_table().assign(rows=fit.nobs) for name, fit in self.items()}
        title = f"{next(iter(self.values()))._about.title}, for {len(self):,} outcomes"
        note = "Each outcome's own summary has its diagnostics. No p-value allows for their number."
        return summary_of(title, [_stacked(tables), note])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["outcome", "term"])


def fit_outcomes(
    model: Model,
    data: Data | None,
    panel: PanelColumns,
    read: Callable[..., Sample],
    fit: Callable[[Sample], Iterable[Later[Fit]]],
) -> Any:
    """Return a model's fit, or its `OutcomeFits` if it has several outcomes.

    `read` takes the `outcomes` of a batch. `fit` does a batch's shared work, and returns what
    finishes each outcome's. A warning is issued once, with the outcomes that it concerns.
    """
    batches = outcome_batches(model, data, panel)
    if batches == [[0]]:
        (finish,) = fit(read(outcomes=[0]))
        return finish()
    fits: dict[int, Fit] = {}
    concerned: dict[str, dict[str, None]] = defaultdict(dict)  # each warning's outcomes, in order
    for places in batches:
        with held_warnings() as shared:
            sample = read(outcomes=places)
            with _naming(sample.layout.outcomes if batches[1:] else ()):
                finishes = list(fit(sample))
        for place, name, finish in zip(places, sample.layout.outcomes, finishes, strict=True):
            with held_warnings() as own, _naming((name,)):
                fits[place] = finish()
            for message in (*shared, *own):
                concerned[message][name] = None
    for message, names in concerned.items():
        warn(message if len(names) == len(fits) else f"For {listed(list(names))}: {message}")
    return OutcomeFits({fits[place]._about.outcome: fits[place] for place in sorted(fits)})


@contextmanager
def _naming(outcomes: tuple[str, ...]) -> Iterator[None]:
    """Say in any error which outcomes were being fitted."""
    try:
        yield
    except FastIVError as error:
        if outcomes and not isinstance(error, AbsorbedOutcome):  # which names its own
            error.args = (f"For {listed(list(outcomes))}: {error}",)
        raise
