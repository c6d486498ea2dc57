"""The ways in which one period may be written."""

import re
from typing import NamedTuple

import pandas as pd

from jaxcov.tables.columns import label
from jaxcov.tables.dates import DATE_ORDERS, MONTHS, full_year, read_date

_NUMBER = re.compile(r"[+-]?\d{1,9}(?:\.\d+)?")
# 1984q1 and 1984m3; q1 1984; 1q1984.
_YEAR_PART = re.compile(r"(?P<year>-?\d{1,6})[-_ :/.]?(?P<letter>[qm])(?P<part>\d\d?)")
_PART_YEAR = re.compile(r"(?P<letter>[qm])(?P<part>\d\d?)[-_ :/.](?P<year>\d{4})")
_QUARTER_YEAR = re.compile(r"(?P<part>\d)(?P<letter>q)[-_ ]?(?P<year>\d{4})")
# 1984-03 and 1984-85; 03/1984.
_PAIR = re.compile(r"(?P<year>\d{4})[-_/:](?P<part>\d\d?|\d{4})")
_PAIR_REVERSED = re.compile(r"(?P<part>\d\d?)[-/](?P<year>\d{4})")
# mar 1984; 1984 march.
_NAME_YEAR = re.compile(r"(?P<name>[a-z]+)\.?[-_ /]?(?P<year>\d{4}|\d\d)")
_YEAR_NAME = re.compile(r"(?P<year>\d{4})[-_ /]?(?P<name>[a-z]+)")
# What is tidied before a period is looked for within a label: 1984 - 85, and FY1984.
_DASH = re.compile(r"(?<=\d{4}) ?[-\u2013] ?(?=\d\d)")
_PREFIX = re.compile(r"^(?:[fc]?y|t|w|wave|year)[-_]?(?=\d{4})", re.IGNORECASE)


class NamedPeriod(NamedTuple):
    """A period whose label says whether it is a quarter or a month."""

    per_year: int
    period: int


def is_period(text: str) -> bool:
    """Whether `text` spells a period by itself."""
    return kind_of(label(text).lower()) is not None


def kind_of(text: str) -> str | None:
    """How lower-case `text` spells a period: as a number, quarter, month, pair or date."""
    if _NUMBER.fullmatch(text):
        is_packed_date = len(text) == 8 and read_date(text, "dmy")  # 19840331
        if not is_packed_date:
            return "number"
    named = year_and_part(text)
    if named is not None:
        return "quarter" if named.per_year == 4 else "month"
    if as_pair(text):
        return "pair"
    if any(read_date(text, order) for order in DATE_ORDERS):
        return "date"
    return None


def year_and_part(text: str) -> NamedPeriod | None:
    """The period of a label that names its own unit, such as 1984q1 or mar 1984."""
    match = (
        _YEAR_PART.fullmatch(text) or _PART_YEAR.fullmatch(text) or _QUARTER_YEAR.fullmatch(text)
    )
    if match:
        per_year = 4 if match["letter"] == "q" else 12
        part = int(match["part"])
        if not 1 <= part <= per_year:
            return None
        return NamedPeriod(per_year, int(match["year"]) * per_year + part - 1)
    match = _NAME_YEAR.fullmatch(text) or _YEAR_NAME.fullmatch(text)
    if match and match["name"] in MONTHS:
        return NamedPeriod(12, full_year(match["year"]) * 12 + MONTHS[match["name"]] - 1)
    return None


def spelled(value: object) -> str:
    """A time as text that names its unit.

    pandas itself writes a month as 1984-03, which could be a quarter, and a week as two dates.
    """
    if isinstance(value, pd.Period):
        if re.match(r"\d*M", value.freqstr):
            return value.strftime("%YM%m")
        if re.match(r"\d*W", value.freqstr):
            return value.strftime("%YW%U")
    return label(value)


def period_within(text: str) -> str | None:
    """The period that a label such as "Wave 3 (1997-98)" names, if it names just one."""
    words = re.findall(r"\w(?:[\w/.:-]*\w)?", _DASH.sub("-", label(text)))
    with_years = [i for i, word in enumerate(words) if re.search(r"(19|20)\d\d", word)]
    if len(with_years) != 1:
        return None
    [at] = with_years
    words[at] = _PREFIX.sub("", words[at])
    with_word_before = " ".join(words[max(at - 1, 0) : at + 1])
    with_word_after = " ".join(words[at : at + 2])
    for candidate in (with_word_before, with_word_after, words[at]):
        if is_period(candidate):
            return None if _spans_several_years(candidate) else candidate
    return None


def _spans_several_years(text: str) -> bool:
    """Whether `text` is a range such as 1997-99, and neither a month nor a tax year."""
    pair = _PAIR.fullmatch(text)
    return pair is not None and int(pair["part"]) > 12 and not is_tax_year(pair)


def is_tax_year(pair: re.Match[str]) -> bool:
    """Whether the second number of a pair is the next year, as in 1984-85."""
    following = int(pair["year"]) + 1
    return int(pair["part"]) in (following, following % 100)


def as_pair(text: str) -> re.Match[str] | None:
    """The `year` and `part` of 1984-03, 03/1984 or 1984-85."""
    return _PAIR.fullmatch(text) or _PAIR_REVERSED.fullmatch(text)
