"""A table of cases, each of which provokes a message and then does what it says."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fastiv as fi
from fastiv._checks import fits_in_memory


class Case(NamedTuple):
    phrase: str  # of the message, as the source has it
    provoke: Any  # a call, which may take the test's `Tools`
    follow: tuple  # calls, each of which may take the whole message


CASES = []


def case(phrase, provoke, *follow):
    CASES.append(Case(phrase, provoke, follow))


class Tools(NamedTuple):
    patch: Any

    def limit(self, module, what, most):
        """Lower one limit on memory, which real data would take gigabytes to reach."""

        def lowered(entries, name, advice, *usual):
            fits_in_memory(entries, name, advice, *([most] if name.startswith(what) else usual))

        self.patch.setattr(f"fastiv.{module}.fits_in_memory", lowered)


def call(function, argument):
    return function(argument) if function.__code__.co_argcount else function()


def said_by(function, argument):
    """Return a call's error, or else its warnings and its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(function, argument)
        except fi.FastIVError as error:
            return str(error)
    summary = result.summary() if hasattr(result, "summary") else str(result)
    return " ".join(" ".join([*(str(own.message) for own in caught), summary]).split())


def quoted(message, pattern):
    """Return the code that a message shows, so that it is run as it was written."""
    return re.search(pattern, message)[1]


def table(n=600):
    """A panel of 60 firms, with spare variables of every kind."""
    rng = np.random.default_rng(0)
    w, w2, v, v2, e, c, z = rng.normal(size=(7, n))
    firm, year = np.divmod(np.arange(n), 10)
    x, big, offered = w + 0.6 * v, firm % 2, 1 * (w > 0)
    data = pd.DataFrame({"x": x, "w": w, "w2": w2, "c": c, "z": z, "firm": firm, "big": big})
    return data.assign(
        y=np.sin(x) + 0.4 * v + 0.3 * e,
        x2=w2 + v2 / 2,
        year=2000 + year,
        day=pd.Timestamp("2001-01-01") + pd.to_timedelta(year, "D"),
        state=firm // 6,
        g=rng.choice(list("abc"), n),
        offered=offered,
        d=1 * (offered + v > 0.5),
        k=np.digitize(x, [-0.5, 0.5]),
        kw=np.digitize(w, [-1, -0.3, 0.3, 1]),
    )


DATA = table()
PLAIN = "y ~ [x ~ w]"
SMALL = fi.BSpline(1, 1)


def fitter(function):
    def fit(model=PLAIN, data=DATA, **options):
        return function(model, data, **options)

    return fit


line, smooth, sieve = map(fitter, (fi.linear_iv, fi.smooth_iv, fi.sieve_iv))
