"""One step of a formula's code: a node of its tree, with placeholders for parts that read data."""

import ast
import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..syntax.expressions import ORDERING, WINDOWS, column_of, columns_in, method, words_in

ABOUT_MISSING = frozenset(
    {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "combine_first"}
    | {"fmax", "fmin", *(name for name in vars(np) if name.startswith("nan") and name != "nan")}
)
LOOKUPS = frozenset({"isin", "map", "replace", "eq", "ne", "digitize"})  # match against constants
# These move or replace some of a column's values.
KEEPING = ("fillna", "where", "mask", "replace", "combine_first", "ffill", "bfill", "shift", "copy")
CHOICES = ("where", "mask", "select")  # missing only where the condition or the choice is
# These give an object whose only use is the method that follows.
LINKS = ("rolling", "expanding", "ewm", "groupby")
ACCESSORS = ("str", "dt", "cat", "iloc", "iat", "loc")
SCOPES = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)
CONTAINERS = (ast.List, ast.Tuple, ast.Dict, ast.Starred, ast.Slice, ast.keyword)


@dataclass(frozen=True, eq=False)
class Operation:
    node: ast.expr
    code: Any  # the node, with the names _0, _1, ... for its operands
    operands: tuple[ast.expr, ...]  # the parts that depend on the data
    conditions: frozenset[int]  # the operands that choose rows
    template: ast.expr  # the syntax tree of `code`

    @cached_property
    def words(self) -> frozenset[str]:
        return words_in(self.template)

    @cached_property
    def constants(self) -> list[Any]:
        return [part.value for part in ast.walk(self.template) if isinstance(part, ast.Constant)]

    @cached_property
    def has_lambda(self) -> bool:
        return any(isinstance(part, ast.Lambda) for part in ast.walk(self.template))

    @property
    def keeps_kind(self) -> bool:
        """Return whether this method gives back its first operand with some values changed."""
        call: Any = self.node
        return method(call) in KEEPING and bool(columns_in(call.func))

    @property
    def looks_up_booleans(self) -> bool:
        """Return whether this is a lookup with boolean keys, such as b.map({True: 1, False: 0}).

        The float 1.0 would not match those keys.
        """
        call: Any = self.node
        if method(call) not in LOOKUPS or not (call.args and columns_in(call.func)):
            return False
        first = call.args[0]
        keys = getattr(first, "keys", None) or getattr(first, "elts", None) or [first]
        return all(isinstance(key, ast.Constant) and type(key.value) is bool for key in keys)

    @property
    def compares(self) -> bool:
        return isinstance(self.node, ast.Compare) or bool(self.words & (ORDERING | LOOKUPS))

    @cached_property
    def required(self) -> Any:
        """Return the indices of the operands that must not be missing."""
        options = {keyword.arg for keyword in getattr(self.node, "keywords", ())}
        fills = "fill_value" in options or {"replace", "nan"} <= self.words
        if fills or self.words & (WINDOWS | ABOUT_MISSING):
            return ()
        return self.conditions if method(self.node) in CHOICES else range(len(self.operands))

    @property
    def logical(self) -> bool:
        operator = getattr(self.node, "op", None)
        return isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)


@lru_cache(maxsize=1024)
def operation(node: ast.expr) -> Operation:
    operands: list[ast.expr] = []

    def with_placeholders(part: Any, whole: bool = False, in_scope: bool = False) -> Any:
        """Return a copy of `part`, with placeholder names for the operands."""
        if isinstance(part, list):
            return [with_placeholders(entry, in_scope=in_scope) for entry in part]
        if not isinstance(part, ast.AST) or not columns_in(part):
            return part
        in_scope = in_scope or isinstance(part, SCOPES)
        if column_of(part) is not None or not (whole or in_scope or _is_link(part)):
            operands.append(part)  # type: ignore[arg-type]
            return ast.Name(f"_{len(operands) - 1}", ast.Load())
        template = copy.copy(part)
        for field, child in ast.iter_fields(part):
            setattr(template, field, with_placeholders(child, field == "func", in_scope))
        return template

    template = with_placeholders(node, whole=True)
    condition = None
    if method(node) in CHOICES:
        by_name = (
            keyword.value for keyword in template.keywords if str(keyword.arg).startswith("cond")
        )
        condition = next(iter([*template.args, *by_name]), None)
    elif isinstance(node, ast.Subscript) and columns_in(node.value):
        condition = template.slice
    names = words_in(condition) if condition else frozenset()
    conditions = frozenset(k for k in range(len(operands)) if f"_{k}" in names)
    code = compile(ast.fix_missing_locations(ast.Expression(template)), "<formula>", "eval")
    return Operation(node, code, tuple(operands), conditions, template)


def _is_link(node: ast.AST) -> bool:
    is_accessor = isinstance(node, ast.Attribute) and node.attr in ACCESSORS
    return is_accessor or method(node) in LINKS or isinstance(node, CONTAINERS)
