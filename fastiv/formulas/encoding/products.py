"""Read the products in a curve's bracket as varying coefficients.

x:z is a curve in x times z. So the curve's regressors are x and z, and never their product. The
curve's constant times z is z's own effect, which therefore moves from the controls into g.
"""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..syntax.expressions import STATEFUL, Expression, called, column_of, columns_in, written
from ..syntax.parsing import Roles, Term
from .level_scan import Kind, LevelScan

Factors = tuple[Expression, ...]


class Rewritten(NamedTuple):
    roles: Roles  # with single factors in the bracket, where there were products
    level_scan: LevelScan
    products: tuple[Factors, ...] = ()  # each led by the factor that has the curve
    linear: Factors = ()


def _alone(factor: Expression) -> Term:
    return Term(frozenset([factor.text]), (factor,))


def _singles(terms: Iterable[Term]) -> list[Expression]:
    return [term.factors[0] for term in terms if len(term.factors) == 1]


def lone_products(regressors: Iterable[Any]) -> list[str]:
    """Return the products among the regressors of which no factor is a regressor by itself."""
    terms = [[factor.expr for factor in term.factors] for term in regressors]
    singles = {term[0] for term in terms if len(term) == 1}
    return [":".join(term) for term in terms if len(term) > 1 and singles.isdisjoint(term)]


def with_varying_coefficients(
    roles: Roles, level_scan: LevelScan, whole: Sequence[str]
) -> Rewritten:
    """Rewrite a model's products, apart from those that are named as `whole` regressors."""
    split, level_scan = _with_split_products(roles, level_scan)
    model = _Model(split, level_scan)
    products = {
        term: model.curve_first(term)
        for term in split.regressors
        if term.text not in whole and model.is_varying(term)
    }
    if not products:
        return Rewritten(roles, level_scan)
    factors = list(dict.fromkeys(factor for own in products.values() for factor in own))
    exogenous = [factor for factor in factors if model.is_exogenous(factor)]
    multipliers = [tuple(f for f in own[1:] if f in exogenous) for own in products.values()]

    powers = [
        factor for factor in _singles(split.controls) if model.is_nonlinear_in(factor, exogenous)
    ]
    listed = (products.get(term, term) for term in split.regressors)
    regressors = [*_flattened(listed), *map(_alone, powers)]
    curved = [*_singles(split.regressors), *(own[0] for own in products.values())]
    excluded, of_instruments = model.instruments(products, list(filter(None, multipliers)))
    rewritten = replace(
        split,
        regressors=tuple(dict.fromkeys(regressors)),
        instruments=tuple(dict.fromkeys([*excluded, *map(_alone, (*exogenous, *powers))])),
        controls=tuple(
            term
            for term in split.controls
            if not model.is_spanned_by(term, [*products.values(), *((f,) for f in powers)])
        ),
    )
    linear = tuple(factor for factor in dict.fromkeys((*factors, *powers)) if factor not in curved)
    return Rewritten(rewritten, level_scan, (*products.values(), *of_instruments), linear)


def _flattened(entries: Iterable[Term | Factors]) -> list[Term]:
    groups = ([entry] if isinstance(entry, Term) else map(_alone, entry) for entry in entries)
    return [term for group in groups for term in group]


@dataclass(frozen=True)
class _Model:
    roles: Roles
    level_scan: LevelScan

    def _is_categorical(self, factor: Expression) -> bool:
        return self.level_scan.kinds[factor.text].is_categorical

    def _key(self, factor: Expression) -> tuple[str, bool]:
        """Return what identifies a factor. C(g) is the same as g, if that holds labels."""
        return factor.marked_column or factor.text, self._is_categorical(factor)

    def is_exogenous(self, factor: Expression) -> bool:
        roles = self.roles
        if factor in _singles(roles.endogenous):
            return False
        instruments = {self._key(f) for term in roles.instruments for f in term.factors}
        given = {c for term in roles.controls for f in term.factors for c in f.current_columns}
        given |= set(roles.absorbed_columns)
        return self._key(factor) in instruments or set(factor.columns) <= given

    def is_varying(self, term: Term) -> bool:
        """Return whether a regressor is a product that stands for a varying coefficient.

        The cells of endogenous categories are one variable. So is an endogenous product of
        exogenous factors, which has no endogenous factor to be a curve in.
        """
        exogenous = list(map(self.is_exogenous, term.factors))
        are_cells = all(map(self._is_categorical, term.factors)) and not any(exogenous)
        has_no_curve = all(exogenous) and term not in self.roles.instruments
        return len(term.factors) > 1 and not (are_cells or has_no_curve)

    def curve_first(self, term: Term) -> Factors:
        """Lead a product with its first endogenous factor, preferring a number to a category."""
        curve = min(term.factors, key=lambda f: (self.is_exogenous(f), self._is_categorical(f)))
        return curve, *(factor for factor in term.factors if factor is not curve)

    def is_nonlinear_in(self, control: Expression, multipliers: list[Expression]) -> bool:
        """Return whether a control is a nonlinear function of the multipliers, such as a power."""
        plain = {f.column for f in multipliers if not self._is_categorical(f)}
        is_power = any(isinstance(node, ast.Pow) for node in ast.walk(control.tree))
        is_curved = is_power or bool(control.words - {"I"})
        is_simple = control.is_row_by_row and not (
            control.words & STATEFUL or self._is_categorical(control)
        )
        return is_curved and is_simple and set(control.columns) <= plain

    def is_spanned_by(self, control: Term, products: list[Factors]) -> bool:
        """Return whether the factors of one of the products span a control."""

        def is_spanned(factor: Expression, product: Factors) -> bool:
            categories = [
                (f.marked_column or f.column,) for f in product if self._is_categorical(f)
            ]
            is_function = factor.is_row_by_row and factor.columns in categories
            return is_function or self._key(factor) in map(self._key, product)

        def exogenous(product: Factors) -> Factors:
            return tuple(filter(self.is_exogenous, product))

        return any(all(is_spanned(f, exogenous(own)) for f in control.factors) for own in products)

    def instruments(
        self, products: dict[Term, Factors], multipliers: list[Factors]
    ) -> tuple[list[Term], list[Factors]]:
        """Return the instruments with their products taken apart, and those products.

        If the formula multiplies no instrument by a multiplier, every excluded instrument is
        multiplied by it.
        """
        known = {self._key(factor): factor for own in multipliers for factor in own}
        terms, found = [], []
        for term in (term for term in self.roles.instruments if term not in products):
            own = tuple(known[key] for key in map(self._key, term.factors) if key in known)
            rest = [factor for factor in term.factors if self._key(factor) not in known]
            if own and len(rest) == 1:
                found.append((rest[0], *own))
                terms.append(_alone(rest[0]))
            else:
                terms.append(_alone(own[0]) if len(term.factors) == len(own) == 1 else term)
        shared = {*_singles(self.roles.regressors), *known.values()}
        excluded = [factor for factor in dict.fromkeys(_singles(terms)) if factor not in shared]
        written_with = {frozenset(product[1:]) for product in found}
        for own in (own for own in multipliers if frozenset(own) not in written_with):
            found += [(factor, *own) for factor in excluded]
        return terms, found


def _with_split_products(roles: Roles, level_scan: LevelScan) -> tuple[Roles, LevelScan]:
    """Write I(x * z) as x:z, where x is also a term by itself on the same side of the bracket."""
    known = {_bare_code(factor.tree): factor for factor in roles.factors}
    kinds = dict(level_scan.kinds)

    def factor_of(node: ast.expr) -> Expression:
        text = column_of(node) or f"I({written(node)})"
        factor = known.setdefault(_bare_code(node), Expression(text, node))
        kinds.setdefault(factor.text, Kind())
        return factor

    def split(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        singles = {_bare_code(factor.tree) for factor in _singles(terms)}

        def one(term: Term) -> Term:
            sides = _multiplied(term)
            if not singles.intersection(map(_bare_code, sides)):
                return term
            factors = tuple(map(factor_of, sides))
            return Term(frozenset(factor.text for factor in factors), factors)

        return tuple(map(one, terms))

    both = replace(roles, regressors=split(roles.regressors), instruments=split(roles.instruments))
    return both, replace(level_scan, kinds=kinds)


def _bare(node: ast.expr) -> ast.expr:
    """Return the code inside I(), or else the node itself."""
    if isinstance(node, ast.Call) and called(node) == "I" and node.args:
        return node.args[0]
    return node


def _bare_code(node: ast.expr) -> str:
    return written(_bare(node))


def _multiplied(term: Term) -> tuple[ast.expr, ...]:
    """Return the two sides of a term that is one product of code in different columns."""
    node = _bare(term.factors[0].tree) if len(term.factors) == 1 else None
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return ()
    left, right = set(columns_in(node.left)), set(columns_in(node.right))
    return (node.left, node.right) if left and right and left.isdisjoint(right) else ()
