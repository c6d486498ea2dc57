"""Conditions and arithmetic on columns. The text is interpreted here, and never run as Python.

Truth is 1, 0 or NaN, so that a comparison with a missing value is neither true nor false.
"""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.periods import Calendar
from jaxcov.tables.columns import as_stored, count, encode, is_numeric, label, numbers, try_numbers
from jaxcov.tables.dates import day_numbers
from jaxcov.tables.syntax import python_tree

# A float for each row, or one that serves for all rows.
Numbers: TypeAlias = Float[np.ndarray, "*rows"]
Value = Any  # `Numbers`, a string, or a column that is not yet typed


def _where(test: Numbers, yes: Numbers, no: Numbers) -> Numbers:
    return np.where(np.isnan(test), np.nan, np.where(test, yes, no))


_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Each function that works on one row at a time, after its number of arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Numbers]]] = {
    "log": (1, np.log),
    "exp": (1, np.exp),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "round": (1, np.round),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, _where),
}
_BY_PERSON = ("person_first", "person_last", "person_mean", "person_min", "person_max")
OTHER_ROWS = (*_BY_PERSON, "lag", "previous")  # the functions that look at a person's other rows
_CALLABLE = (*_FUNCTIONS, "is_missing", "year", *OTHER_ROWS)
_LAST_YEAR = 9999  # larger numbers are no years
_LONGEST_LAG = 2**20  # periods, far within the 32 bits that a row's key has for them
# Stata's and R's signs, with their precedence: `a == 1 & b == 2` is two comparisons.
_SIGNS = {
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "~": " not ",
    "^": "**",
    "~=": "!=",
    "\n": " ",
}
# Those signs, and quoted text, within which they are left alone.
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[!~]=|&&?|\|\|?|[!~^\n]""")


class SortedRows(Protocol):
    """The rows on which an expression is evaluated, sorted by person and period."""

    @property
    def calendar(self) -> Calendar: ...
    @property
    def waves(self) -> Int[np.ndarray, " waves"]:
        """The periods in which the whole table has rows."""

    @property
    def person(self) -> Int[np.ndarray, " rows"]: ...
    @property
    def period(self) -> Int[np.ndarray, " rows"]: ...
    def is_time(self, name: str) -> bool: ...
    def __getitem__(self, name: str) -> pd.Series: ...


def evaluate(text: str, rows: SortedRows) -> tuple[Float[np.ndarray, " rows"], list[str]]:
    """The value of `text` in each row, and the columns that it names."""
    with _reading(text) as (tree, quoted), np.errstate(all="ignore"):
        interpreter = _Interpreter(rows, quoted)
        value = interpreter.number(tree)
    return np.broadcast_to(value, len(rows.person)).astype(np.float64), interpreter.names


def columns_in(text: str) -> list[str]:
    """The columns that an expression names, each once."""
    with _reading(text) as (tree, quoted):
        nodes = list(ast.walk(tree))
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
        columns = [quoted.get(name, name) for name in names if name != "missing"]
        return list(dict.fromkeys(columns))


def looks_at_other_rows(text: str) -> bool:
    """Whether an expression's value in one row depends on the person's other rows."""
    with _reading(text) as (tree, _):
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        return any(ast.unparse(call.func) in OTHER_ROWS for call in calls)


def looks_back(text: str) -> bool:
    """Whether an expression reads an earlier row, by `previous` or by a lag that is no lead."""
    with _reading(text) as (tree, _):
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        return any(
            ast.unparse(call.func) in ("lag", "previous")
            and not any(ast.unparse(periods).startswith("-") for periods in call.args[1:])
            for call in calls
        )


def require_one_value(
    rows: SortedRows,
    values: Float[np.ndarray, " rows"],
    used: Bool[np.ndarray, " rows"],
    purpose: str,
) -> None:
    """Refuse to pick among a person's `used` rows of one period, whose order means nothing."""
    # Each of these compares a row with the next.
    same_place = (np.diff(rows.person) == 0) & (np.diff(rows.period) == 0)
    either_used = used[1:] | used[:-1]
    same_value = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    clash = same_place & either_used & ~same_value
    if clash.any():
        period = rows.calendar.label(rows.period[clash.argmax()])
        raise JaxcovError(
            f"Someone has several rows for {period} that disagree, so {purpose} has no one value. "
            "First select one row for each person and period."
        )


@contextmanager
def _reading(text: str) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """An expression's syntax and its quoted names. A failure to read or follow it is explained."""
    if not isinstance(text, str):
        raise JaxcovError(f"Write the expression as text, such as 'age >= 20', not {text!r}.")
    try:
        as_python = _TOKEN.sub(lambda token: _SIGNS.get(token[0], token[0]), text)
        yield python_tree(as_python)
    except JaxcovError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise JaxcovError(
            f"Can't read {text[:200]!r}. Write it like \"age >= 20 and sex == 'male'\", with == "
            "for equality and `backticks` around a name that has spaces."
        ) from None


class _Interpreter:
    """Works out the value of an expression's syntax. `names` gathers the columns that it reads."""

    def __init__(self, rows: SortedRows, quoted: dict[str, str]) -> None:
        self.rows = rows
        self.quoted = quoted
        self.names: list[str] = []

    def number(self, node: ast.expr) -> Numbers:
        return self._as_number(self.value(node))

    def _as_number(self, value: Value) -> Numbers:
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
                column = self.quoted.get(name, name)
                self.names.append(column)
                return self.rows[column]
            case ast.UnaryOp(op=ast.USub()):
                return -self.number(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return 1 - _truth(self.number(node.operand))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return _ARITHMETIC[type(node.op)](self.number(node.left), self.number(node.right))
            case ast.BoolOp():
                parts = [_truth(self.number(part)) for part in node.values]
                return reduce(_both if isinstance(node.op, ast.And) else _either, parts)
            case ast.Compare():
                # a < b < c is a < b and b < c.
                lefts = [node.left, *node.comparators[:-1]]
                return reduce(_both, map(self._compare, lefts, node.ops, node.comparators))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args)
        raise JaxcovError(
            f"{ast.unparse(node)[:80]!r} is not allowed in an expression. Use columns, numbers, "
            f"arithmetic, comparisons, and, or, not, in, and {listing(_CALLABLE, 20)}."
        )

    def _call(self, name: str, arguments: list[ast.expr]) -> Numbers:
        require_choice("function", name, _CALLABLE)
        if name == "lag" and len(arguments) in (1, 2):
            return self._lagged(*arguments)
        arity, function = _FUNCTIONS.get(name, (1, None))
        if len(arguments) != arity:
            raise JaxcovError(f"{name}() takes {arity} arguments, not {len(arguments)}.")
        if function is not None:
            return function(*map(self.number, arguments))
        [argument] = arguments
        if name in _BY_PERSON:
            return self._by_person(name, self._in_rows(argument))
        if name == "previous":
            return self._previous(argument)
        if name == "is_missing":
            return self._is_missing(self.value(argument))
        return self._year(self.value(argument))

    def _is_missing(self, value: Value) -> Numbers:
        if isinstance(value, pd.Series) and not is_numeric(value):
            codes, _ = encode(value)
            return (codes < 0).astype(np.float64)
        return np.isnan(self._as_number(value)).astype(np.float64)

    def _year(self, value: Value) -> Numbers:
        """The year of a date, or of a time such as 1984.25."""
        if not isinstance(value, pd.Series):
            return np.floor(self._as_number(value))
        if is_numeric(value):
            times = numbers(value)
            # Larger numbers in a column are no years, but they may be dates such as 19840331.
            if not (times > _LAST_YEAR).any():
                return np.floor(times)
        days = day_numbers(value, None, years_only=True)
        years = days.astype("datetime64[Y]").astype(float) + 1970  # NumPy counts from then
        return np.where(np.isnat(days), np.nan, years)

    def _in_rows(self, node: ast.expr) -> Float[np.ndarray, " rows"]:
        return np.broadcast_to(self.number(node), len(self.rows.person))

    def _by_person(
        self, name: str, values: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        """In each of a person's rows, the summary of their values that `name` asks for."""
        summary = name.removeprefix("person_")
        person = self.rows.person
        if summary in ("first", "last"):
            period_if_known = np.where(np.isnan(values), np.nan, self.rows.period)
            when = pd.Series(period_if_known).groupby(person).transform(summary).to_numpy()
            require_one_value(self.rows, values, self.rows.period == when, f"{name}()")
        return pd.Series(values).groupby(person).transform(summary).to_numpy()

    def _lagged(
        self, node: ast.expr, periods: ast.expr | None = None
    ) -> Float[np.ndarray, " rows"]:
        """The person's value so many `periods` before on the calendar, or one if none is given."""
        asked = np.ones(()) if periods is None else self.number(periods)
        if np.ndim(asked) or asked % 1 or abs(asked) > _LONGEST_LAG:
            raise JaxcovError("lag() takes a whole number of periods, as in lag(pay, 2).")
        steps = int(asked)
        waves = self.rows.waves
        calendar = self.rows.calendar
        has_lag = np.isin(waves - steps, waves)
        later_without = waves[1:][~has_lag[1:]]
        # With no number, the user may have meant the wave before, which can be further back.
        if not has_lag.any() or (periods is None and len(later_without)):
            wave = calendar.label(later_without[0] if len(later_without) else waves[0])
            raise JaxcovError(
                f"lag() looks {count(steps, calendar.unit)} back, where {wave} has no wave, "
                f"so it would be missing for everyone. Write previous(x) for the wave before, or "
                f"lag(x, k) for k {calendar.unit}s before."
            )
        return self._at(node, self.rows.period - steps, "lag()")

    def _previous(self, node: ast.expr) -> Float[np.ndarray, " rows"]:
        """The person's value in the wave before, however far back that is."""
        waves = self.rows.waves
        wave_before = np.append(waves[0] - 1, waves[:-1])
        own_wave = np.searchsorted(waves, self.rows.period)
        return self._at(node, wave_before[own_wave], "previous()")

    def _at(
        self, node: ast.expr, periods: Int[np.ndarray, " rows"], purpose: str
    ) -> Float[np.ndarray, " rows"]:
        """For each row, the value in the same person's row of its one of these `periods`."""
        values = self._in_rows(node)
        # One key for each person and period, which rises with the rows.
        person = self.rows.person.astype(np.int64) << 32
        key = person + self.rows.period
        wanted = person + periods
        place = np.minimum(np.searchsorted(key, wanted), len(key) - 1)
        found = key[place] == wanted
        require_one_value(self.rows, values, np.isin(key, wanted[found]), purpose)
        return np.where(found, values[place], np.nan)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Numbers:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            found = np.zeros(())
            for choice in right.elts:
                found = _either(found, self._compare(left, ast.Eq(), choice))
            return found if isinstance(op, ast.In) else 1 - found
        if type(op) not in _COMPARISONS:
            raise JaxcovError("Write `in` before a list, as in `region in [1, 2]`, and == for is.")
        if any(isinstance(side, ast.Name) and side.id == "missing" for side in (left, right)):
            raise JaxcovError("Nothing compares with `missing`. Write is_missing(column).")
        one = self.value(left)
        other = self.value(right)
        one = self._as_period(one, beside=other)
        other = self._as_period(other, beside=one)
        if isinstance(op, ast.Eq | ast.NotEq):
            same = _same_text(one, other)
            if same is not None:
                return same if isinstance(op, ast.Eq) else 1 - same
        a = self._in_precision(one, beside=other)
        b = self._in_precision(other, beside=one)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[type(op)](a, b))

    def _in_precision(self, value: Value, beside: Value) -> Numbers:
        """A value as a number. Beside a single-precision column, 0.1 is that column's 0.1."""
        number = self._as_number(value)
        if isinstance(beside, pd.Series) and np.ndim(number) == 0:
            return as_stored(number, beside)
        return number

    def _as_period(self, value: Value, beside: Value) -> Value:
        """Beside the time column, text such as "1984Q2" is a time in years. All else stays."""
        text_and_column = isinstance(value, str) and isinstance(beside, pd.Series)
        if not (text_and_column and self.rows.is_time(beside.name)):
            return value
        calendar = self.rows.calendar
        return np.float64(calendar.span(value)[0] / calendar.per_year)


def _same_text(one: Value, other: Value) -> Float[np.ndarray, " rows"] | None:
    """Equality of a column and text, or of two columns of text. None for anything else."""
    if isinstance(one, str) and isinstance(other, pd.Series):
        return _equals_text(other, one)
    if isinstance(one, pd.Series) and isinstance(other, str):
        return _equals_text(one, other)
    if isinstance(one, pd.Series) and isinstance(other, pd.Series) and _has_words(other):
        codes, labels = encode(one)
        other_codes, other_labels = encode(other)
        same = np.append(labels, "")[codes] == np.append(other_labels, "")[other_codes]
        return np.where((codes < 0) | (other_codes < 0), np.nan, same)
    return None


def _equals_text(column: pd.Series, text: str) -> Float[np.ndarray, " rows"]:
    codes, labels = encode(column)
    if is_numeric(column) and _has_words(pd.Series([text])):
        raise JaxcovError(
            f"Column {column.name!r} holds numbers ({listing(labels, 5)}), so it never equals "
            f"{text!r}. Compare it to a number: value labels are not read."
        )
    wanted = label(float(text)) if is_numeric(column) else label(text)
    by_label = [label(each) == wanted for each in labels]
    return np.array([*by_label, np.nan])[codes]


def _has_words(column: pd.Series) -> bool:
    _, is_word = try_numbers(column)
    return bool(is_word.any())


def _truth(value: Numbers) -> Numbers:
    return np.where(np.isnan(value), np.nan, value != 0)


def _both(one: Numbers, other: Numbers) -> Numbers:
    """False if either is false, even where the other is missing."""
    return np.where((one == 0) | (other == 0), 0.0, one * other)


def _either(one: Numbers, other: Numbers) -> Numbers:
    """True if either is true, even where the other is missing."""
    return 1 - _both(1 - one, 1 - other)
