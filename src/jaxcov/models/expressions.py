"""Arithmetic on parameter names, such as `var_shock / (1 - rho^2)`. It cannot run code.

Python could not parse a name such as `p[1984Q1]`, so each name is first swapped for a placeholder:
`x0`, `x1`, and so on. Only numbers, placeholders and a few operations are then taken from the
syntax tree.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, unknown
from jaxcov.runtime.arrays import AnyArray

# A function of the parameters by name.
Expression = Callable[[Mapping[str, AnyArray]], AnyArray]
# It gives the function that a name stands for, if that name is no parameter.
Resolver = Callable[[str], Expression | None]
# What each placeholder stands for: the name of a parameter or of a stem, or a function.
_Meanings = dict[str, str | Expression]

_OPERATORS: dict[type, Callable[..., AnyArray]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., AnyArray]] = {
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
    "tanh": jnp.tanh,
    "logistic": jax.nn.sigmoid,
}
# The most characters in a text, which bounds the work of parsing and compiling it.
_LONGEST = 5000
# A word that may have dots in it, and a label in square brackets after it.
_NAME = r"(?<![\w.])[^\W\d][\w.]*(?:\[[^\]]*\])?"
_PLACEHOLDER = r"\bx\d+"


def parse_expression(text: str, names: Sequence[str], other: Resolver | None = None) -> Expression:
    """Turn a text into a function of the parameters in `names`."""
    coded, meanings = _encode(text, names, other)
    return _compile(coded, meanings, text)


def names_in(text: str, known: Sequence[str] = ()) -> tuple[str, ...]:
    """List the names that a text reads, whether they are `known` or not."""
    words = re.findall(_name_pattern(known), text[: _LONGEST + 1])
    return tuple(dict.fromkeys(w for w in words if w in known or w not in _FUNCTIONS))


def parse_restrictions(
    text: str, names: Sequence[str], other: Resolver | None = None
) -> list[Expression]:
    """Turn `a = b = 0, c = 1` into functions that are 0 under the null.

    An equation with stems, such as `lambda = 1` or `p = lambda`, holds for each label they share.
    """
    coded, meanings = _encode(text, [*names, *_stems(names)], other)
    restrictions = []
    for equation in re.split(r"[,;\n]", coded):
        if not equation.strip():
            continue
        for own in _for_each_label(equation, meanings, names):
            *sides, last = (_compile(side, own, text) for side in re.split("==?", equation))
            if not sides:
                raise JaxcovError(
                    f"{text!r} needs an equals sign in each restriction, as in rho = 1."
                )
            restrictions += [_difference(side, last) for side in sides]
    if not restrictions:
        raise JaxcovError("There is no restriction to test. Write one such as rho = 1.")
    return restrictions


def _difference(left: Expression, right: Expression) -> Expression:
    return lambda params: left(params) - right(params)


def parse_list(text: str, names: Sequence[str], other: Resolver | None = None) -> list[Expression]:
    """Parse expressions between commas. One with a stem stands for all its members."""
    coded, meanings = _encode(text, [*names, *_stems(names)], other)
    expressions = []
    for part in coded.split(","):
        for own in _for_each_label(part, meanings, names):
            expressions.append(_compile(part, own, text))
    return expressions


def _stems(names: Sequence[str]) -> set[str]:
    """Find what stands before a label, as `p` in `p[1984]`, unless that is a parameter itself."""
    return {name.split("[")[0] for name in names} - set(names)


def _for_each_label(coded: str, meanings: _Meanings, names: Sequence[str]) -> list[_Meanings]:
    """Give the placeholders in `coded` a meaning once for each label that their stems share.

    A member that `coded` names outright is passed over, so `p = p[1984]` leaves that one out.
    """
    used = {key: meanings[key] for key in re.findall(_PLACEHOLDER, coded) if key in meanings}
    all_stems = _stems(names)
    stems = {key: str(name) for key, name in used.items() if name in all_stems}
    if not stems:
        return [used]
    first = next(iter(stems.values()))
    labels = [name.removeprefix(first) for name in names if name.startswith(f"{first}[")]
    allowed = set(names) - set(used.values())
    found: list[_Meanings] = []
    for label in labels:
        members = {key: stem + label for key, stem in stems.items()}
        if set(members.values()) <= allowed:
            found.append({**used, **members})
    if not found:
        raise JaxcovError(f"{' and '.join(stems.values())} leave no member to test. Name some.")
    return found


def parse_linear(text: str, names: Sequence[str]) -> tuple[dict[str, float], float] | None:
    """Turn `(a + b) / 2 + 1` into the weight of each name, and the constant; or else give None."""
    coded, meanings = _encode(text, names)
    # A linear expression is a vector: its weight on each placeholder, and then on a 1.
    *units, one = np.eye(len(meanings) + 1)
    unit = dict(zip(meanings, units, strict=True))

    def is_number(vector: Float[np.ndarray, " placeholders+1"]) -> bool:
        return not vector[:-1].any()

    def as_weights(node: ast.AST) -> Float[np.ndarray, " placeholders+1"]:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number) * one
            case ast.Name(name) if name in meanings:
                return unit[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return _OPERATORS[type(sign)](as_weights(operand))
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return _OPERATORS[type(sign)](as_weights(left), as_weights(right))
            case ast.BinOp(left, ast.Mult(), right):
                first = as_weights(left)
                second = as_weights(right)
                if is_number(first):
                    return first[-1] * second
                if is_number(second):
                    return second[-1] * first
            case ast.BinOp(left, ast.Div(), right):
                divisor = as_weights(right)
                if is_number(divisor) and divisor[-1] != 0:
                    return as_weights(left) / divisor[-1]
        raise ArithmeticError("not linear")

    try:
        with np.errstate(over="raise", invalid="raise"):
            *weights, constant = as_weights(ast.parse(coded.strip(), mode="eval").body).tolist()
    except (SyntaxError, RecursionError, MemoryError, ArithmeticError):
        return None
    # A name that stands twice has two placeholders.
    by_name: dict[str, float] = {}
    for name, weight in zip(map(str, meanings.values()), weights, strict=True):
        by_name[name] = by_name.get(name, 0.0) + weight
    return by_name, constant


def _encode(
    text: str, names: Sequence[str], other: Resolver | None = None
) -> tuple[str, _Meanings]:
    """Swap names for placeholders, and `^` for Python's `**`."""
    if len(text) > _LONGEST:
        raise JaxcovError(
            f"An expression may have {_LONGEST:,} characters, but this has {len(text):,}. "
            "Shorten it."
        )
    meanings: _Meanings = {}

    def placeholder(match: re.Match[str]) -> str:
        word = match[0]
        meaning: str | Expression | None = None
        if word in names:
            meaning = word
        elif word in _FUNCTIONS:
            return word
        elif other is not None:
            meaning = other(word)
        if not meaning:
            raise unknown("parameter", word, names)
        key = f"x{len(meanings)}"
        meanings[key] = meaning
        return key

    return re.sub(_name_pattern(names), placeholder, text).replace("^", "**"), meanings


def _name_pattern(names: Sequence[str]) -> str:
    """Known names are tried first, the longest of them first, since they may hold any character."""
    if not names:
        return _NAME
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    return rf"(?<![\w.])(?:{known})(?![\w.\[])|{_NAME}"


def _compile(coded: str, meanings: _Meanings, text: str) -> Expression:
    """Build the function for one coded expression. `text` is the user's, for a message."""
    refusal = JaxcovError(
        f"Could not read {text!r}. Use parameters, numbers, + - * / ^, brackets, and the functions "
        f"{', '.join(_FUNCTIONS)}."
    )

    def build(node: ast.AST) -> Expression:
        match node:
            case ast.Constant(int() | float() as number):
                value = float(number)
                return lambda _: value
            case ast.Name(name) if name in meanings:
                meaning = meanings[name]
                return operator.itemgetter(meaning) if isinstance(meaning, str) else meaning
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _applied(_OPERATORS[type(op)], build(left), build(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _applied(_OPERATORS[type(op)], build(operand))
            case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
                return _applied(_FUNCTIONS[name], build(operand))
        raise refusal

    try:
        return build(ast.parse(coded.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise refusal from None


def _applied(function: Callable[..., AnyArray], *operands: Expression) -> Expression:
    return lambda params: function(*(operand(params) for operand in operands))


class _NamedValues(dict[str, AnyArray]):
    """Parameters by name, where a wrong name in a user's function gets a clear message."""

    def __missing__(self, name: str) -> NoReturn:
        raise unknown("parameter", name, self)


def as_vector(function: Expression) -> Callable[[Mapping[str, AnyArray]], Float[Array, " n"]]:
    """Wrap a function of the parameters so that it always returns a flat array of floats."""

    def vector(params: Mapping[str, AnyArray]) -> Float[Array, " n"]:
        return jnp.ravel(jnp.asarray(function(_NamedValues(params)), float))

    return vector
