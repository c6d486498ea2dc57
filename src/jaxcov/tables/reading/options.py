"""Every option of reading data, declared once.

`Panel`, `read_panel`, `Selection`, the flags and the recipes all take theirs from these classes, so
a new field here is a new option in each. The command imports this module to show its help, so
pandas is imported only when it is used.
"""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from jaxcov.doubts import Accept
from jaxcov.errors import JaxcovError, option, require_choice, require_count
from jaxcov.files import PathLike
from jaxcov.keywords import described
from jaxcov.periods import PER_YEAR

Codes = Iterable[str | float] | str | float
# One text for all the variables, or one for each: in their order, or by their names.
ForEach = str | Sequence[str] | Mapping[str, str]

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Where a table holds people, periods and earnings, and what stands for a missing value."""

    id: str | None = described("The column that identifies people. A wide table needs none.")
    time: str | None = described(
        "The column of periods, such as 1984, 1984Q1, 1984M3 or dates. For a wide table, the name "
        "to give it."
    )
    y: str | Sequence[str] | None = described(
        "The column of log earnings, or in a wide table, the stub of those columns. Several make "
        "a panel of several variables, each with its own gaps."
    )
    wide: bool = described("Each period has a column of its own, as in y1984.", False)
    missing: Codes = described(
        "Codes that mean missing: -9 in earnings, or educ=99 in a column that it names.", ()
    )


@dataclass(frozen=True, kw_only=True)
class RoleOptions:
    """The further columns of a panel, and how its values are to be understood."""

    experience: ForEach | None = described(
        "The column of time since labour-market entry, or with an entry age, of age. Relatives "
        "may have one for each variable."
    )
    entry_age: float | None = described("The age at which experience is 0.")
    experience_unit: str | None = described("years or periods, where the data leaves that open.")
    cohort: str | None = described("A column of labels that are constant within a person.")
    cluster: str | None = described(
        "A column, such as the household, within which people may be dependent."
    )
    cluster_rule: str | None = described(
        "For a cluster that changes within a person: first takes each one's first, and linked "
        "joins all who ever share one in the same wave, through any chain."
    )
    person_weight: str | None = described(
        "A column of sampling weights that are constant within a person."
    )
    period_weight: str | None = described(
        "A column of sampling weights that vary within a person. A moment takes that of its later "
        "date."
    )
    ceiling: str | float | Sequence[str | float] | None = described(
        "Values at or above this are censored: a column in the units of earnings, or a number. "
        "Several variables take one each, and inf means none."
    )
    already_differenced: bool = described(
        "The values are changes, each dated by its later period.", False
    )


@dataclass(frozen=True, kw_only=True)
class FamilyOptions:
    """How the rows of relatives are told apart, in a table whose id is the family."""

    relative: str | None = described(
        "Where the id is a family: the column that tells its members apart, such as father and "
        "son. Each gets their own copy of every column, as in wage_father."
    )
    birth_order: str | None = described(
        "A column, such as the year of birth, by which relatives are numbered instead, as in "
        "wage_1 and wage_2."
    )


@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    """What is done to a panel as it is read."""

    where: str | None = described(
        "Use only the rows where this holds, such as 'age <= 55 and educ >= 12'. The others are "
        "left out before any check."
    )
    controls: ForEach | None = described(
        "The first-stage regression, such as 'C(year) + educ', or one for each variable."
    )


@dataclass(frozen=True, kw_only=True)
class DoubtOptions:
    """Which doubts about the data are no reason to stop."""

    accept: Accept = described(
        "Go on with data that was refused for looking wrong, by the refusal's code, such as "
        "survey_codes.",
        (),
    )


@dataclass(frozen=True, kw_only=True)
class ScratchOptions:
    """Where blocks go that do not fit in memory."""

    scratch: PathLike | None = described(
        "Where data too large for memory keeps its private temporary files."
    )


@dataclass(frozen=True, kw_only=True)
class PeriodOptions:
    """What the labels of periods may leave open, in a file or in a frame."""

    frequency: str | None = described("year, quarter or month, where the data leaves that open.")
    date_order: str | None = described("dmy or mdy, where the data leaves that open.")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What a file may leave open. Each is found from the file when it is None."""

    delimiter: str | None = described("What parts a file's cells: one character, tab or space.")
    decimal: str | None = described("A file's decimal mark: . or ,")
    encoding: str | None = described("A file's encoding, such as utf-8 or cp1252.")
    header_row: int | None = described("The row of a file's column names, counted from 1.")
    sheet: str | None = described("The sheet of a workbook.")
    columns: str | Sequence[str] | None = described(
        "Names for a file with no header, such as id,year,y."
    )


@dataclass(frozen=True, kw_only=True)
class ReadOptions(PeriodOptions, FileOptions):
    """The options of a file and of its periods, checked, and in the form that the readers use."""

    def __post_init__(self) -> None:
        from jaxcov.tables.dates import DATE_ORDERS

        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.columns is not None:
            object.__setattr__(self, "columns", _column_names(self.columns))
        if self.decimal not in (None, ".", ","):
            raise JaxcovError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.frequency is not None:
            require_choice("frequency", self.frequency, PER_YEAR)
        if self.date_order is not None:
            require_choice("date order", self.date_order, DATE_ORDERS)
        if self.header_row is not None:
            require_count(option("header_row"), self.header_row, 1)
        if self.encoding is not None:
            _require_encoding(self.encoding)


def _delimiter(given: str) -> str:
    """The character, which may have been given by its name."""
    mark = _DELIMITER_NAMES.get(given, given)
    if not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n':
        raise JaxcovError(
            f"{option('delimiter')} must be one character, tab or space, not {mark!r}."
        )
    return mark


def _column_names(given: str | Sequence[str]) -> tuple[str, ...]:
    from jaxcov.tables.columns import tidy

    listed = given.split(",") if isinstance(given, str) else given
    names = tuple(map(tidy, listed)) if isinstance(listed, Iterable) else ()
    if not any(names):
        raise JaxcovError(f"{option('columns')} must name the columns, as in id,year,y.")
    return names


def _require_encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)  # this also refuses codecs that are not for text
    except (LookupError, TypeError):
        raise JaxcovError(f"There is no encoding {name!r}. Try utf-8, utf-16 or cp1252.") from None
