"""A factor of a formula as a syntax tree, and what can be told from the tree alone."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from ..._errors import FastIVError, unknown_name

MARK = "`"  # prefixes a column's name in a tree, so that it cannot clash with a function's
OTHER_PROGRAMS = {"i": "C", "factor": "C", "ln": "log", "l": "lag", "L": "lag"}
OTHER_PROGRAMS |= {"f": "lead", "F": "lead", "d": "diff", "D": "diff"}
SPLINES = frozenset({"bs", "cc", "cr", "cs"})
STATEFUL = SPLINES | {"center", "scale", "standardize", "poly"}
LAGS = frozenset({"lag", "lead", "shift", "diff", "pct_change"})
# These read the rows around a row, and so must see the rows with missing values too.
WINDOWS = LAGS | {
    *("rolling", "expanding", "ewm", "groupby", "ffill", "bfill", "interpolate", "duplicated"),
    *("roll", "convolve", "gradient", "ediff1d", "iloc", "iat", "len", "size", "shape", "index"),
}
RUNNING = frozenset(
    {"cumsum", "cumprod", "cummax", "cummin", "accumulate", "rank", "argsort"}
    | {"nlargest", "nsmallest", "drop_duplicates", "head", "tail"}
)
ORDERING = frozenset(
    {"lt", "le", "gt", "ge", "between", "clip", "min", "max", "minimum", "maximum"}
    | {"rank", "cummin", "cummax"}
)
SUMMARIES = frozenset({"mean", "median", "quantile", "std", "var", "sum", "min", "max", "mode"})
# A string, or else a name in backticks.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@cache
def functions() -> dict[str, Any]:
    """Return what a formula can name besides columns and Python's built-in functions."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "exp10": lambda x: 10.0**x}  # formulaic's is the tenth power


@dataclass(frozen=True, eq=False)
class Expression:
    text: str  # as the formula has it
    tree: ast.expr

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return columns_in(self.tree)

    @cached_property
    def code(self) -> str:
        """The column's name, or else the code in one standard spelling."""
        return self.column or written(self.tree)

    @cached_property
    def words(self) -> frozenset[str]:
        return words_in(self.tree)

    @property
    def column(self) -> str | None:
        """Return the column's name if the expression is a bare column, and else None."""
        return column_of(self.tree)

    @property
    def marked_column(self) -> str | None:
        """Return the column's name if the expression is exactly C(name), and else None."""
        tree: Any = self.tree
        is_bare_call = called(tree) == "C" and len(tree.args) == 1 and not tree.keywords
        return column_of(tree.args[0]) if is_bare_call else None

    @cached_property
    def is_row_by_row(self) -> bool:
        """Return whether every function in the expression is known to act elementwise."""
        elementwise = {"np", "I", "C", "hashed", "abs", "exp10", "where", "isin", *STATEFUL}
        unknown = (word for word in self.words if word not in elementwise)
        return bool(self.columns) and all(
            isinstance(vars(np).get(word), np.ufunc) for word in unknown
        )

    @cached_property
    def uses_order(self) -> bool:
        return uses_order(self.tree)

    @cached_property
    def has_hidden_summary(self) -> bool:
        """Return whether a lambda takes a mean or the like, which the evaluator would not see."""
        lambdas = (node for node in ast.walk(self.tree) if isinstance(node, ast.Lambda))
        return any(method(part) in SUMMARIES for node in lambdas for part in ast.walk(node))

    @cached_property
    def stateful_calls(self) -> tuple[ast.Call, ...]:
        """Return the calls of stateful transforms, such as scale, with inner calls first."""
        calls: Any = [node for node in ast.walk(self.tree) if called(node) in STATEFUL]
        return tuple(call for call in reversed(calls) if columns_in(call))

    @cached_property
    def current_columns(self) -> frozenset[str]:
        """Return the columns that the expression reads outside lags."""
        return frozenset(_columns_outside(self.tree, LAGS - {"diff", "pct_change"}))

    @cached_property
    def numeric_columns(self) -> frozenset[str]:
        """Return the columns that the expression does not treat as text."""
        texts = (node for node in ast.walk(self.tree) if isinstance(node, ast.Constant))
        if "str" in self.words or any(isinstance(node.value, str) for node in texts):
            return frozenset()
        return frozenset(_columns_outside(self.tree, {"C", "hashed", "groupby", "astype"}))


def column_of(node: ast.AST) -> str | None:
    is_column = isinstance(node, ast.Name) and node.id.startswith(MARK)
    return node.id[1:] if is_column else None  # type: ignore[attr-defined]


def columns_in(node: ast.AST) -> tuple[str, ...]:
    names = (column_of(part) for part in ast.walk(node))
    return tuple(dict.fromkeys(name for name in names if name is not None))


def parts_of(node: ast.AST) -> list[ast.expr]:
    """Return the pieces of code in a tree that compute something from columns."""
    parts = (part for part in ast.walk(node) if isinstance(part, ast.expr))
    return [part for part in parts if column_of(part) is None and columns_in(part)]


def words_in(node: ast.AST) -> frozenset[str]:
    """Return the names of the functions, methods and modules in a tree."""
    parts = list(ast.walk(node))
    names = {part.id for part in parts if isinstance(part, ast.Name) and part.id[0] != MARK}
    return frozenset(names | {part.attr for part in parts if isinstance(part, ast.Attribute)})


def uses_order(node: ast.AST) -> bool:
    """Return whether the code depends on the order of values, as < and max do."""
    has_sign = any(isinstance(part, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for part in ast.walk(node))
    return has_sign or bool(words_in(node) & ORDERING)


def called(node: ast.AST) -> str | None:
    """Return the function's name if the node calls one by its bare name, and else None."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def method(node: ast.AST) -> str | None:
    """Return `name` if the node is a call of `something.name`, and else None."""
    is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    return node.func.attr if is_method else None  # type: ignore[attr-defined]


def written(node: ast.AST) -> str:
    """Return the node's code as it would be written in a formula."""
    code = ast.unparse(node)
    for name in sorted(columns_in(node), key=len, reverse=True):
        code = code.replace(MARK + name, name if name.isidentifier() else f"\0{name}\0")
    return code.replace("\0", "`")


def _columns_outside(node: ast.AST, calls: Any) -> Iterator[str]:
    if (name := column_of(node)) is not None:
        yield name
    elif called(node) not in calls and method(node) not in calls:
        for child in ast.iter_child_nodes(node):
            yield from _columns_outside(child, calls)


def lookup(name: str) -> Expression:
    return Expression(name, ast.Name(MARK + name, ast.Load()))


@lru_cache(maxsize=1024)
def compile_expression(text: str, known: tuple[Any, ...]) -> Expression:
    """Parse Python code, resolving each name to a function or to one of the `known` columns."""
    code = QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise FastIVError(f"Cannot read {text} in the formula: {error.msg}.") from None
    return Expression(text, _Resolver(tree, known).visit(tree))


class _Resolver(ast.NodeTransformer):
    def __init__(self, tree: ast.expr, known: tuple[Any, ...]) -> None:
        nodes = list(ast.walk(tree))
        self.known = known
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        self.callees = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if method(node) == "groupby" and any(keyword.arg == "level" for keyword in node.keywords):
            raise FastIVError(
                "In a formula, a level of the index is a column. Group by its name, as in "
                "x.groupby(firm)."
            )
        if method(node) in ("droplevel", "reset_index") and "groupby" in words_in(node):
            # A group's result is put back in the rows' order as soon as it is computed.
            return self.visit(node.func.value)  # type: ignore[attr-defined]
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_function = node.id in functions() or hasattr(builtins, node.id)
        is_module = node.id in ("np", "contr") and id(node) in self.owners
        is_lag = node.id in ("lead", "diff") and id(node) in self.callees
        if node.id in self.bound or is_module or is_lag:
            return node
        if is_function and (id(node) in self.callees or node.id not in self.known):
            return node
        if id(node) in self.callees and node.id in vars(np):
            raise FastIVError(f"A formula has no function {node.id!r}. Write np.{node.id}.")
        if id(node) in self.callees and node.id in OTHER_PROGRAMS:
            raise FastIVError(
                f"A formula has no function {node.id!r}. Write {OTHER_PROGRAMS[node.id]}(...)."
            )
        if id(node) in self.callees:
            raise unknown_name(node.id, functions(), "function")
        return self._column(self._as_stored(node.id))

    def _as_stored(self, identifier: str) -> str:
        """Undo Python's normalisation of names, which turns the micro sign into the Greek mu."""
        names = (name for name in self.known if isinstance(name, str) and name.isidentifier())
        alike = [name for name in names if unicodedata.normalize("NFKC", name) == identifier]
        if len(set(alike)) > 1:
            raise FastIVError(
                f"In code, Python cannot tell the columns {alike[0]!a} and {alike[1]!a} apart. "
                "Put the name in backticks."
            )
        return alike[0] if alike else identifier

    def _column(self, name: str) -> ast.expr:
        if name not in self.known:
            raise unknown_name(name, self.known)
        return lookup(name).tree
