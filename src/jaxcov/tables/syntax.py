"""Python-like text as a syntax tree, which runs none of it."""

import ast
import re
import warnings

_QUOTED = re.compile(r"`([^`]*)`")


def python_tree(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax of `code`, and the column name behind each stand-in for a `quoted name`."""
    quoted = {f"quoted_{i}_": name for i, name in enumerate(_QUOTED.findall(code))}
    stand_ins = iter(quoted)
    plain = _QUOTED.sub(lambda _: next(stand_ins), code).strip()
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(plain, mode="eval")
    return tree.body, quoted
