"""Formulas in one person's values around a date, such as `d(y)^2 * lag(d(y))^2`. They run no code.

Lags, leads and changes are pushed down to the variables as the text is read. So a formula is a tree
of plain operations, whose leaves are numbers, and variables at a distance from the date.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.runtime.arrays import AnyArray

_LONGEST = 500  # characters
_MOST_VALUES = 200  # in a tree. Each change within another doubles them.
_FURTHEST = 9999  # periods in a lag

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_FUNCTIONS = ("abs", "exp", "log", "sqrt")
_SHIFTS = ("d", "lag", "lead")
_QUOTED = re.compile(r"`([^`]+)`")


class Value(NamedTuple):
    """A variable, so many periods after the formula's date."""

    variable: str
    offset: int


class Operation(NamedTuple):
    name: str  # of a function in `operator`, or one of `_FUNCTIONS`
    operands: tuple[Formula, ...]


Formula = float | Value | Operation


def parse_call(text: str) -> tuple[str, tuple[Formula, ...]]:
    """Read `name(formula, ...)`. A variable whose name is not one word stands in backticks."""
    if len(text) > _LONGEST:
        raise JaxcovError(f"A target may have {_LONGEST} characters, but one has {len(text):,}.")
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        word = f"_quoted_{len(quoted)}"
        quoted[word] = match[1]
        return word

    coded = _QUOTED.sub(placeholder, text).replace("^", "**")
    reader = _Reader(text, quoted)
    try:
        match ast.parse(coded, mode="eval").body:
            case ast.Call(ast.Name(name), arguments, []):
                return name, tuple(reader.read(argument, 0) for argument in arguments)
    except JaxcovError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        pass
    raise reader.refusal()


class _Reader:
    """Takes from Python's syntax tree only what a formula may have."""

    def __init__(self, text: str, quoted: dict[str, str]) -> None:
        self.text = text
        self.quoted = quoted
        self.n_values = 0

    def refusal(self) -> JaxcovError:
        return JaxcovError(
            f"Could not read the target {self.text!r}. Use variables, d(x, k), lag(x, k), "
            "lead(x, k), numbers, + - * / ^, < and >, brackets, abs, exp, log and sqrt."
        )

    def read(self, node: ast.AST, offset: int) -> Formula:
        """Read a node as it stands `offset` periods after the formula's date."""
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name):
                return self._value(name, offset)
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("mul", (-1.0, self.read(operand, offset)))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
                type(sign) in _OPERATORS
            ):
                operands = (self.read(left, offset), self.read(right, offset))
                return Operation(_OPERATORS[type(sign)], operands)
            case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
                return Operation(name, (self.read(operand, offset),))
            case ast.Call(ast.Name(name), [operand, *periods], []) if name in _SHIFTS:
                return self._shifted(name, operand, self._periods(periods), offset)
        raise self.refusal()

    def _value(self, name: str, offset: int) -> Value:
        self.n_values += 1
        if self.n_values > _MOST_VALUES:
            raise JaxcovError(f"The target {self.text!r} reads over {_MOST_VALUES} values.")
        return Value(self.quoted.get(name, name), offset)

    def _shifted(self, name: str, operand: ast.AST, periods: int, offset: int) -> Formula:
        if name == "lead":
            return self.read(operand, offset + periods)
        n_values = self.n_values
        earlier = self.read(operand, offset - periods)
        if name == "lag":
            return earlier
        if self.n_values == n_values:  # the change in a number
            raise self.refusal()
        return Operation("sub", (self.read(operand, offset), earlier))

    def _periods(self, arguments: list[ast.expr]) -> int:
        match arguments:
            case []:
                return 1
            case [ast.Constant(int() as periods)] if 0 <= periods <= _FURTHEST:
                return int(periods)
        raise JaxcovError(
            f"In the target {self.text!r}, d, lag and lead take a whole number of periods from 0 "
            f"to {_FURTHEST:,}, as in lag(y, 2)."
        )


def values_in(formula: Formula) -> Iterator[Value]:
    """Yield each value that a formula reads, as often as it does."""
    if isinstance(formula, Value):
        yield formula
    elif isinstance(formula, Operation):
        for operand in formula.operands:
            yield from values_in(operand)


def evaluate(formula: Formula, read: Callable[[Value], AnyArray], xp: ModuleType) -> AnyArray:
    """Work a formula out on the arrays that `read` gives. A comparison gives 0 or 1."""
    if isinstance(formula, Value):
        return read(formula)
    if not isinstance(formula, Operation):
        return np.float64(formula)
    operands = [evaluate(operand, read, xp) for operand in formula.operands]
    if formula.name in _FUNCTIONS:
        return getattr(xp, formula.name)(*operands)
    exponent = whole_exponent(formula)
    if exponent is not None:  # a product is far quicker than a general power
        return operands[0] ** exponent
    return 1.0 * getattr(operator, formula.name)(*operands)


def whole_exponent(operation: Operation) -> int | None:
    """Give the exponent of a power, if that is written as a small whole number."""
    exponent = operation.operands[-1]
    if operation.name == "pow" and isinstance(exponent, float) and exponent in range(100):
        return int(exponent)
    return None
