"""The messages in the source whose advice gives code or an option."""

import ast
import re
from pathlib import Path

import fastiv as fi

VERBS = (
    "use|give|write|see|add|try|pass|choose|compare|load|put|leave|name|convert|change|"
    "say|move|call|group by|store|centre|number|absorb it"
)
# A call, an assignment, a formula, a flag, or a name that no English word could be.
CODE = r"[\w}]\(|\w=|~|--\w|\w_\w|\*\*|'multiplier'|options? \w|(pandas|np)\.|lambda|\]\.rank"
OPTIONS = r"\b(shape|a level|bandwidth|penalty|contrast|deriv|reference|hazard|as by|start)\b"
SAME_SENTENCE = r"([^.]|\.(?! ))*?"
ADVICE = re.compile(
    rf"(^ ?|[.;,:] +|\bor |\bso )(?i:{VERBS})\b(?! ~){SAME_SENTENCE}({CODE}|{OPTIONS})"
    r"|\w_iv's \w+[(=]|\{\}, or "
)
VALUE = "{}"


def _text(node):
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    return "".join(_text(part) if isinstance(part, ast.Constant) else VALUE for part in node.values)


def _strings(tree):
    """The strings that are neither docstrings nor parts of an f-string."""
    nodes = list(ast.walk(tree))
    inner = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    inner |= {id(own) for node in nodes if isinstance(node, ast.JoinedStr) for own in node.values}
    return [n for n in nodes if isinstance(n, ast.Constant | ast.JoinedStr) and id(n) not in inner]


def advice_in_source():
    """Yield each such message's file and text, with {} where a value is filled in."""
    for file in sorted(Path(fi.__file__).parent.rglob("*.py")):
        if file.name != "options.py":  # which holds the flags' help
            for text in map(_text, _strings(ast.parse(file.read_text(encoding="utf-8")))):
                if ADVICE.search(text):
                    yield file.name, text


def pattern(text):
    return ".*".join(map(re.escape, text.strip().split(VALUE)))
