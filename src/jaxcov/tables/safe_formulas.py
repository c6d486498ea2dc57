"""The syntax allowed in a formula that comes from a file.

formulaic hands parts of a formula to Python. A file is data, so those parts may hold only
arithmetic, comparisons and a few named functions.
"""

import ast
import re

from jaxcov.errors import JaxcovError, listing
from jaxcov.tables.formulas import parse_controls
from jaxcov.tables.syntax import python_tree

_MATH = ("log", "log2", "log10", "exp")
_FUNCTIONS = ("C", "I", "poly", "bs", "cr", "center", "scale", *_MATH)
_NUMPY = (*_MATH, "log1p", "sqrt", "abs", "floor", "ceil", "minimum", "maximum", "where")
_KEYWORDS = ("degree", "df", "raw")
_LARGEST_SETTING = 100  # of a degree or a df
_LONGEST_TEXT = 5000  # characters
# Quoted text is kept this plain so that formulaic and Python can't disagree on where it ends.
_PLAIN_QUOTES = re.compile(r"""([`'"])[\w .*-]+\1""")
_PLAIN_TEXT = re.compile(r"[\w\s.,+\-*/:^%(){}<>=!&|~]*")
# Any power but one digit or a fraction below 1, and a power of a power.
_LARGE_POWER = re.compile(r"(\*\*|\^)(?!\s*(\d|0?\.\d+)(?![\w.]|\s*(\*\*|\^)))")


def require_safe_formula(text: str) -> None:
    """Refuse a formula that could do anything but compute columns."""
    bare = _PLAIN_QUOTES.sub("name", text)
    if len(text) > _LONGEST_TEXT or not _PLAIN_TEXT.fullmatch(bare) or _LARGE_POWER.search(bare):
        raise _refusal(text)
    for term in parse_controls(text).terms:
        for factor in term.factors:
            if factor.eval_method.value == "python":
                tree, _ = python_tree(factor.expr)
                _check(tree)


def _check(node: ast.expr) -> None:
    """Refuse a piece of syntax unless it is of an allowed kind, and so are all its parts."""
    parts: list[ast.expr]
    match node:
        case ast.Name(id=name) if name not in ("np", "contr") and not name.startswith("__"):
            parts = []
        case ast.Constant(value=int() | float()):
            parts = []
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.BinOp(op=ast.LShift() | ast.RShift()):
            raise _refusal(ast.unparse(node))
        case ast.BinOp() if not isinstance(node.op, ast.Pow) or _has_column(node.left):
            parts = [node.left, node.right]
        case ast.Compare():
            parts = [p for p in (node.left, *node.comparators) if not isinstance(p, ast.Constant)]
        case ast.Call(func=ast.Name(id=name), args=[first, *settings]) if name in _FUNCTIONS:
            values = [*settings, *(keyword.value for keyword in node.keywords)]
            known_names = all(keyword.arg in _KEYWORDS for keyword in node.keywords)
            if not known_names or not all(map(_is_small, values)):
                raise _refusal(ast.unparse(node))
            parts = [first]
        case ast.Call(func=ast.Attribute(ast.Name(id="np"), name), keywords=[]) if name in _NUMPY:
            parts = node.args
        case _:
            raise _refusal(ast.unparse(node))
    for part in parts:
        _check(part)


def _has_column(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) for part in ast.walk(node))


def _is_small(node: ast.expr) -> bool:
    """Whether a setting is a whole number that is written out, and within the limit."""
    if not isinstance(node, ast.Constant):
        return False
    return isinstance(node.value, int) and node.value <= _LARGEST_SETTING


def _refusal(part: str) -> JaxcovError:
    return JaxcovError(
        f"{part[:100]!r} is not allowed in a formula that is read from a file. Use columns, "
        f"arithmetic with powers up to 9, comparisons, {listing(_FUNCTIONS, 20)}, and np. before "
        f"{listing(_NUMPY[len(_MATH) :], 20)}."
    )
