"""Which dummies each term needs for full rank. formulaic decides that on placeholder data."""

from functools import lru_cache

import pandas as pd

# A product of factors, as pairs: the factor's number, and whether its base level is omitted.
Part = tuple[tuple[int, bool], ...]


@lru_cache(maxsize=256)
def term_parts(
    terms: tuple[tuple[int, ...], ...], spanning: frozenset[int], constant: bool
) -> tuple[tuple[Part, ...], ...]:
    """Split each term into the products of factors that give a design of full rank.

    `spanning` holds the factors whose columns add up to the constant.
    """
    if not spanning or (constant and all(len(term) == 1 for term in terms)):
        return tuple((tuple((k, k in spanning) for k in term),) for term in terms)
    from formulaic import Formula, ModelSpec
    from formulaic.parser.types import Factor, Term

    one = [Term([Factor("1", eval_method="literal")])] if constant else []
    named = [Term([Factor(f"f{k}", eval_method="lookup") for k in term]) for term in terms]
    # With one level, a placeholder has at most one column, however many factors a term has.
    frame = pd.DataFrame(
        {f"f{k}": pd.Categorical(["a"]) if k in spanning else [1.0] for term in terms for k in term}
    )
    formula = Formula.from_spec([*one, *named], ordering="none")
    found = ModelSpec(formula=formula).get_model_matrix(frame, context={}).model_spec.structure
    return tuple(
        tuple(
            tuple((int(factor.factor.expr[1:]), factor.reduced) for factor in part.factors)
            for part in entry.scoped_terms
        )
        for entry in found[len(one) :]
    )
