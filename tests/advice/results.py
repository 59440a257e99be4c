"""Advice from a fit's own methods."""

from functools import cache

import pandas as pd

from .following import DATA, case, line, quoted, smooth

curve, lines = cache(smooth), cache(line)
TRAIT, TWO = "y ~ [x + big ~ w + big] | firm", "y ~ [x + x2 ~ w + w2]"
BETWEEN = {"between": {"big": (0, 1)}}


def slope(model, **options):
    return lines(model).average_derivative(DATA, **options)


def with_wrt(model, **given):
    def follow(said):
        return slope(model, wrt=quoted(said, r"(?:wrt='|one of )(\w+)"))

    return lambda: slope(model, **given), follow


case("has several columns. Give wrt", *with_wrt("y ~ poly(c, 2) + [x ~ w]", wrt="poly(c, 2)"))
case("does not rise or fall", *with_wrt("y ~ c + I(c**2) + [x ~ w]", wrt="I(c**2)"))
case("Say which regressor with wrt=", *with_wrt(TWO))
case(
    "Say which regressor with wrt=",
    lambda: curve(TWO).curve([[0, 0]], deriv=1),
    lambda: curve(TWO).curve([[0, 0]], deriv=1, wrt="x"),
)
case(
    "give deriv too",
    lambda: curve(TWO).curve([[0, 0]], wrt="x"),
    lambda: curve(TWO).curve([[0, 0]], deriv=1, wrt="x"),
)
case("or leave the option out", lambda: curve().band([]), lambda: curve().band())
case(
    "Compare two with average_effect",
    lambda: slope("y ~ g + [x ~ w]", wrt="g"),
    lambda said: eval(
        "fit." + quoted(said, r"two with (.*)\."), {"fit": lines("y ~ g + [x ~ w]"), "data": DATA}
    ),
)
BINNED = "y ~ C(c > 0) + [x ~ w]"
case(
    "enters only through categories",
    lambda: slope(BINNED, wrt="c"),
    lambda: lines(BINNED).average_effect(DATA, {"c": 1}),
)
SQUARE = "y ~ c + I(c**2) + [x ~ w]"
case(
    "Change the column, as in",
    lambda: lines(SQUARE).average_effect(DATA, {"I(c**2)": 1}),
    lambda said: lines(SQUARE).average_effect(DATA, eval(quoted(said, r"as in (.*)\."))),
)
PRODUCT = "y ~ [x + x:c ~ w + w:c] + c"
case(
    "give rows='sampled'",
    lambda: slope(PRODUCT, wrt="x", by="big"),
    lambda: slope(PRODUCT, wrt="x", by="big", rows="sampled"),
)
case(
    "For an effect of each group's own",
    lambda: slope(PRODUCT, wrt="x", by="big"),
    lambda said: slope(
        "y ~ big + " + quoted(said, r"write (\[.*?\])").replace("group", "big"), wrt="x", by="big"
    ),
)
case(
    "use by=, or rows='fixed'",
    lambda: curve().average_derivative(DATA[:300]) - curve().average_derivative(DATA[200:]),
    lambda: curve().average_derivative(DATA, by="big"),
    lambda: (
        curve().average_derivative(DATA[:300], rows="fixed")
        - curve().average_derivative(DATA[200:], rows="fixed")
    ),
)
case(
    "for example with pandas.qcut",
    lambda: curve().average_derivative(DATA, by="c"),
    lambda: curve().average_derivative(DATA.assign(c=pd.qcut(DATA.c, 4)), by="c"),
)
SLOPES = "y ~ [x + x:year ~ w + w:year] | year"
case(
    "The effect of {} itself is absorbed. To see",
    lambda: slope(SLOPES, wrt="year"),
    lambda: slope(SLOPES, wrt="x", by="year"),
)
case(
    "The fit has no effect of",
    lambda: curve(TRAIT).average_effect(DATA, {"big": (0, 1)}),
    lambda: curve(TRAIT).average_derivative(DATA, wrt="x", by="big"),
)
case(
    "so it has no curve. Give it as by",
    lambda: curve(TRAIT).plot(wrt="big"),
    lambda: curve(TRAIT).plot(by="big"),
)
case(
    "between needs a second regressor",
    lambda: curve().band(between={"x": (0, 1)}),
    lambda said: smooth(quoted(said, r"as in '(.*?)'")).band(between={"g": ("a", "b")}),
    lambda: curve().contrast(0, 1),
)
case(
    "Give reference= or deriv=1",
    lambda: curve(TRAIT).band(**BETWEEN),
    lambda: curve(TRAIT).band(reference=0, **BETWEEN),
    lambda: curve(TRAIT).band(deriv=1, **BETWEEN),
)
case(
    "or give between and reference",
    lambda: curve(TRAIT).band([[0, 0], [0, 1]]),
    lambda: curve(TRAIT).band(reference=0, **BETWEEN),
)
case(
    "Give the reference as a dict",
    lambda: curve(TRAIT).band(reference=[0, 0]),
    lambda: curve(TRAIT).band(reference={"x": 0}),
)
case(
    "Write equations in numbers and parameters",
    lambda: lines(SQUARE).wald("x ^ 2 = 1"),
    lambda: lines(SQUARE).wald("x ** 2 = 1"),
)
