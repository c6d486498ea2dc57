"""Conditions and arithmetic on columns. The text is interpreted here, and never run as Python.

Truth is 1, 0 or NaN, so that a comparison with a missing value is neither true nor false.
"""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxcov.data.columns import as_stored, count, encode, is_numeric, label, numbers, try_numbers
from jaxcov.data.dates import day_numbers
from jaxcov.data.syntax import python_tree
from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.periods import Calendar

Value = Any  # a float array or scalar, a string, or a column that is not yet typed

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_ORDER: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "log": (1, np.log),
    "exp": (1, np.exp),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "round": (1, np.round),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no))),
}
_BY_PERSON = ("person_first", "person_last", "person_mean", "person_min", "person_max")
OTHER_ROWS = (*_BY_PERSON, "lag", "previous")  # the functions that look at a person's other rows
_CALLABLE = (*_FUNCTIONS, "is_missing", "year", *OTHER_ROWS)
_LAST_YEAR = 9999
# Stata's and R's signs, with their precedence: `a == 1 & b == 2` is two comparisons.
_SIGNS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "~": " not "}
_SIGNS |= {"^": "**", "~=": "!=", "\n": " "}
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[!~]=|&&?|\|\|?|[!~^\n]""")


class Columns(Protocol):
    """Rows that are sorted by person and period."""

    @property
    def calendar(self) -> Calendar: ...
    @property
    def waves(self) -> np.ndarray:
        """The periods in which the whole table has rows."""

    @property
    def person(self) -> np.ndarray: ...
    @property
    def period(self) -> np.ndarray: ...
    def is_time(self, name: str) -> bool: ...
    def __getitem__(self, name: str) -> pd.Series: ...


def evaluate(text: str, rows: Columns) -> tuple[np.ndarray, list[str]]:
    """The value of `text` in each row, and the columns that it names."""
    with _reading(text) as (tree, quoted), np.errstate(all="ignore"):
        interpreter = _Interpreter(rows, quoted)
        value = interpreter.number(tree)
    return np.broadcast_to(value, len(rows.person)).astype(np.float64), interpreter.names


def columns_in(text: str) -> list[str]:
    with _reading(text) as (tree, quoted):
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called)
        return list(dict.fromkeys(quoted.get(name, name) for name in names if name != "missing"))


def looks_at_other_rows(text: str) -> bool:
    with _reading(text) as (tree, _):
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        return any(ast.unparse(call.func) in OTHER_ROWS for call in calls)


def require_one_value(rows: Columns, values: np.ndarray, used: np.ndarray, purpose: str) -> None:
    """Refuse to pick among a person's `used` rows of one period, whose order means nothing."""
    twice = (np.diff(rows.person) == 0) & (np.diff(rows.period) == 0) & (used[1:] | used[:-1])
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    if (twice & ~same).any():
        period = rows.calendar.label(rows.period[(twice & ~same).argmax()])
        raise JaxcovError(
            f"Someone has several rows for {period} that disagree, so {purpose} has no one value. "
            "First select one row for each person and period."
        )


@contextmanager
def _reading(text: str) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    if not isinstance(text, str):
        raise JaxcovError(f"Write the expression as text, such as 'age >= 20', not {text!r}.")
    try:
        yield python_tree(_TOKEN.sub(lambda m: _SIGNS.get(m[0], m[0]), text))
    except JaxcovError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise JaxcovError(
            f"Can't read {text[:200]!r}. Write it like \"age >= 20 and sex == 'male'\", with == "
            "for equality and `backticks` around a name that has spaces."
        ) from None


class _Interpreter:
    def __init__(self, rows: Columns, quoted: dict[str, str]) -> None:
        self.rows, self.quoted = rows, quoted
        self.names: list[str] = []

    def number(self, node: ast.expr) -> Value:
        return self._as_number(self.value(node))

    def _as_number(self, value: Value) -> Value:
        if isinstance(value, str):
            raise JaxcovError(f"The text {value!r} can only be compared to a column, by == or !=.")
        return numbers(value) if isinstance(value, pd.Series) else value

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name(id="missing"):
                return np.float64(np.nan)
            case ast.Name(id=name):
                self.names.append(self.quoted.get(name, name))
                return self.rows[self.names[-1]]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return self.number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.UnaryOp(op=ast.Not()):
                return 1 - _truth(self.number(node.operand))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return _ARITHMETIC[type(node.op)](self.number(node.left), self.number(node.right))
            case ast.BoolOp():
                parts = [_truth(self.number(part)) for part in node.values]
                return reduce(_both if isinstance(node.op, ast.And) else _either, parts)
            case ast.Compare():
                pairs = zip(
                    [node.left, *node.comparators], node.ops, node.comparators, strict=False
                )
                return reduce(_both, [self._compare(*pair) for pair in pairs])
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args)
        raise JaxcovError(
            f"{ast.unparse(node)[:80]!r} is not allowed in an expression. Use columns, numbers, "
            f"arithmetic, comparisons, and, or, not, in, and {listing(_CALLABLE, 20)}."
        )

    def _call(self, name: str, arguments: list[ast.expr]) -> Value:
        require_choice("function", name, _CALLABLE)
        if name == "lag" and len(arguments) in (1, 2):
            return self._lagged(*arguments)
        arity = _FUNCTIONS[name][0] if name in _FUNCTIONS else 1
        if len(arguments) != arity:
            raise JaxcovError(f"{name}() takes {arity} arguments, not {len(arguments)}.")
        if name in _FUNCTIONS:
            return _FUNCTIONS[name][1](*map(self.number, arguments))
        if name in _BY_PERSON:
            return self._by_person(name, self._in_rows(arguments[0]))
        if name == "previous":
            return self._previous(arguments[0])
        value = self.value(arguments[0])
        if not isinstance(value, pd.Series) or is_numeric(value):
            number = self._as_number(value)
            if name == "is_missing":
                return np.isnan(number) * 1.0
            # Larger numbers in a column are no years, but they may be dates such as 19840331.
            if not (isinstance(value, pd.Series) and (number > _LAST_YEAR).any()):
                return np.floor(number)
        if name == "is_missing":
            return (encode(value)[0] < 0) * 1.0
        days = day_numbers(value, None, years_only=True)
        return np.where(np.isnat(days), np.nan, days.astype("datetime64[Y]").astype(float) + 1970)

    def _in_rows(self, node: ast.expr) -> np.ndarray:
        return np.broadcast_to(self.number(node), len(self.rows.person))

    def _by_person(self, name: str, values: np.ndarray) -> np.ndarray:
        summary, person = name.removeprefix("person_"), self.rows.person
        if summary in ("first", "last"):
            known = np.where(np.isnan(values), np.nan, self.rows.period)
            when = pd.Series(known).groupby(person).transform(summary).to_numpy()
            require_one_value(self.rows, values, self.rows.period == when, f"{name}()")
        return pd.Series(values).groupby(person).transform(summary).to_numpy()

    def _lagged(self, node: ast.expr, periods: ast.expr | None = None) -> np.ndarray:
        steps = 1 if periods is None else self.number(periods)
        if np.ndim(steps) or steps % 1 or abs(steps) > 2**20:
            raise JaxcovError("lag() takes a whole number of periods, as in lag(pay, 2).")
        waves, calendar = self.rows.waves, self.rows.calendar
        reached = np.isin(waves - int(steps), waves)
        # With no number, the user may have meant the wave before, which can be further back.
        if not reached.any() or (periods is None and not reached[1:].all()):
            later = np.flatnonzero(~reached[1:]) + 1
            wave = calendar.label(waves[later[0] if len(later) else 0])
            raise JaxcovError(
                f"lag() looks {count(int(steps), calendar.unit)} back, where {wave} has no wave, "
                f"so it would be missing for everyone. Write previous(x) for the wave before, or "
                f"lag(x, k) for k {calendar.unit}s before."
            )
        return self._at(node, self.rows.period - int(steps), "lag()")

    def _previous(self, node: ast.expr) -> np.ndarray:
        waves = self.rows.waves
        before = np.append(waves[0] - 1, waves)[np.searchsorted(waves, self.rows.period)]
        return self._at(node, before, "previous()")

    def _at(self, node: ast.expr, periods: np.ndarray, purpose: str) -> np.ndarray:
        """For each row, the value in the same person's row of its one of these `periods`."""
        person, values = self.rows.person.astype(np.int64) << 32, self._in_rows(node)
        key, wanted = person + self.rows.period, person + periods
        place = np.minimum(np.searchsorted(key, wanted), len(key) - 1)
        found = key[place] == wanted
        require_one_value(self.rows, values, np.isin(key, wanted[found]), purpose)
        return np.where(found, values[place], np.nan)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Value:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            tests = (self._compare(left, ast.Eq(), choice) for choice in right.elts)
            found = reduce(_either, tests, np.float64(0))
            return found if isinstance(op, ast.In) else 1 - found
        if type(op) not in _ORDER:
            raise JaxcovError("Write `in` before a list, as in `region in [1, 2]`, and == for is.")
        if any(isinstance(side, ast.Name) and side.id == "missing" for side in (left, right)):
            raise JaxcovError("Nothing compares with `missing`. Write is_missing(column).")
        one, other = self.value(left), self.value(right)
        one, other = self._period(one, other), self._period(other, one)
        if isinstance(op, ast.Eq | ast.NotEq) and (same := _same_text(one, other)) is not None:
            return same if isinstance(op, ast.Eq) else 1 - same
        a, b = self._like(one, other), self._like(other, one)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _ORDER[type(op)](a, b))

    def _like(self, value: Value, other: Value) -> Value:
        """As a number. Beside a single-precision column, 0.1 is that column's 0.1."""
        number = self._as_number(value)
        beside_column = isinstance(other, pd.Series) and np.ndim(number) == 0
        return as_stored(number, other) if beside_column else number

    def _period(self, value: Value, other: Value) -> Value:
        """Beside the time column, "1984Q2" is a period."""
        if (
            isinstance(value, str)
            and isinstance(other, pd.Series)
            and self.rows.is_time(other.name)
        ):
            return np.float64(self.rows.calendar.span(value)[0] / self.rows.calendar.per_year)
        return value


def _same_text(one: Value, other: Value) -> np.ndarray | None:
    """Equality of a column and text, or of two columns of text. None for anything else."""
    column, text = (other, one) if isinstance(one, str) else (one, other)
    if not isinstance(column, pd.Series):
        return None
    if isinstance(text, pd.Series) and try_numbers(text)[1].any():
        (a, a_labels), (b, b_labels) = encode(column), encode(text)
        same = np.append(a_labels, "")[a] == np.append(b_labels, "")[b]
        return np.where((a < 0) | (b < 0), np.nan, same)
    if not isinstance(text, str):
        return None
    codes, labels = encode(column)
    if is_numeric(column) and try_numbers(pd.Series([text]))[1][0]:
        raise JaxcovError(
            f"Column {column.name!r} holds numbers ({listing(labels, 5)}), so it never equals "
            f"{text!r}. Compare it to a number: value labels are not read."
        )
    wanted = label(float(text)) if is_numeric(column) else label(text)
    return np.array([*(label(each) == wanted for each in labels), np.nan])[codes]


def _truth(value: Value) -> Value:
    return np.where(np.isnan(value), np.nan, value != 0)


def _both(one: Value, other: Value) -> Value:
    return np.where((one == 0) | (other == 0), 0.0, one * other)


def _either(one: Value, other: Value) -> Value:
    return 1 - _both(1 - one, 1 - other)
