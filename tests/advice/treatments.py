"""Advice about a binary treatment."""

import fastiv as fi

from .following import DATA, case, fitter, smooth

BINARY = "y ~ [d ~ w]"
treatment = fitter(fi.marginal_treatment_effect)


def stalled(tools):
    tools.patch.setattr("fastiv.estimators.series.treatment._newton.MOST_STEPS", 1)
    return treatment(BINARY)


case("and for the ATE and the ATT, use", lambda: smooth(BINARY), lambda: treatment(BINARY))
case("likelihood did not converge", stalled, lambda: treatment(BINARY, propensity="linear"))
case(
    "so leave change out",
    lambda: treatment(BINARY).average_effect(DATA, {"w": 1}),
    lambda: treatment(BINARY).average_effect(DATA),
    lambda: treatment(BINARY).policy_effect(DATA, {"w": 1}),
)
case(
    "takes one regressor, the treatment",
    lambda: treatment("y ~ [d + big ~ w + big]"),
    lambda: treatment("y ~ big + [d ~ w]"),
    lambda: smooth("y ~ [d + big ~ w + big]"),
)
case("and a treatment must have two", lambda: treatment(), lambda: smooth())
case(
    "propensity cannot absorb fixed effects",
    lambda: treatment(f"{BINARY} | year", propensity="logit"),
    lambda: treatment(f"{BINARY} | year"),
    lambda: treatment("y ~ C(year) + [d ~ w]", propensity="logit"),
)
case(
    "misses their selection on the",
    lambda: treatment(BINARY).average_effect(DATA, by="d"),
    lambda: treatment(BINARY).average_effect(DATA, among="treated"),
)
case(
    "misses their selection on the",
    lambda: treatment(BINARY).average_effect(DATA[DATA.d == 0]),
    lambda: treatment(BINARY).average_effect(DATA, among="untreated"),
)
