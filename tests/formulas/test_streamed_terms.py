"""A term on a stream is the term in memory, or is refused."""

import pytest

import fastiv as fi
from tests.dense import same_fit
from tests.storage import STREAMS, base

DATA = base(600).assign(**{"my c": lambda d: d.c}).sort_values("c", ignore_index=True)
DATA.loc[::7, "y"] = None
pytestmark = pytest.mark.parametrize("source", STREAMS)


@pytest.mark.parametrize(
    "term",
    [
        "scale(c, 1, 2)",
        "scale(c, False)",
        "scale(c, center=3, ddof=0)",
        "scale(c, scale=False)",
        "standardize(c, rescale=False)",
        "center(`my c`)",
        "center(Q('my c')):g",
        "poly(c, 3)",
        "poly(c, degree=2, raw=True)",
        "scale(center(c) ** 2)",
        "C(c > 0)",
        "C(np.floor(c.clip(-1, 1)))",
        "C(g, contr.sum)",
        "C(g, contr.treatment('b')):k",
        "C(g, levels=['c', 'a', 'b'])",
        "c.apply(lambda v: v * v)",
    ],
)
def test_terms_agree(store, term):
    model = f"y ~ {term} + [x ~ w]"
    same_fit(fi.linear_iv(model, store(DATA)), fi.linear_iv(model, DATA))


def test_the_arguments_of_scale_count(store):
    fit = fi.linear_iv("y ~ scale(c, 1, 2) + [x ~ w]", store(DATA))
    same_fit(fit, fi.linear_iv("y ~ I((c - 1) / 2) + [x ~ w]", DATA))


@pytest.mark.parametrize(
    "term",
    [
        "I(c.groupby(g).transform('mean'))",
        "I(z.rolling(3).mean())",
        "I(z.cummax())",
        "I(c / c.max())",
        "I(c > np.quantile(c, 0.9))",
        "I(c / len(c))",
        "scale(c, c.median())",
        "np.sort(z)",
        "C(g.factorize()[0])",
        "g.map(g.value_counts())",
        "I(z.ffill())",
        "center(lag(c))",
    ],
)
def test_terms_that_read_other_rows_are_refused(store, term):
    with pytest.raises(fi.FastIVError, match="Store it as a column"):
        fi.linear_iv(f"y ~ {term} + [x ~ w]", store(DATA))
