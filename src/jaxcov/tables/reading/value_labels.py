"""Value labels: the years of waves that are coded 1, 2, 3, and codes whose meaning changes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice
from jaxcov.tables.columns import fold, is_numeric, label, try_numbers
from jaxcov.tables.period_spellings import period_within

ValueLabels = Mapping[Any, str]  # the words for each code, which may be a number or text

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_TIME_NAME = re.compile(r"[sp]?(year|yr|jahr|wave|welle|round|time|period|quarter|month)\w*")
# Labels with such words mention a year, but are no waves.
_OTHER_USE = re.compile(r"\b(born|birth|geb\w*|[ck]ohort\w*|before|after|since|samples?)\b")


def by_labels(
    column: pd.Series, labels: ValueLabels, is_time: bool
) -> tuple[pd.Series, list[Notice]]:
    """The periods in a column's labels, if most of its codes have one, and otherwise the codes.

    A code with no period stays as it is, so that it is refused as a time, or declared missing.
    """
    if not any(map(_YEAR.search, labels.values())):
        return column, []
    used = column.dropna().unique().tolist()
    dated = [code for code in used if _YEAR.search(labels.get(code, ""))]
    like_time = is_time or bool(_TIME_NAME.fullmatch(str(column.name).lower()))
    mostly_dated = 2 * len(dated) > len(used)
    if not dated or not (mostly_dated or like_time):
        return column, []
    texts = {code: _without_code(labels[code], code) for code in dated}
    periods = {code: period_within(text) or "" for code, text in texts.items()}
    if periods == texts:  # the labels are periods and nothing else
        return _as_periods(column, used, periods), []

    coded_as_years = all(_YEAR.fullmatch(label(code)) for code in dated)
    has_other_use = _OTHER_USE.search(" ".join(texts.values()).lower())
    if coded_as_years or (has_other_use and not like_time):
        return column, []
    example = labels[dated[0]][:40]
    each_has_its_own = len(set(periods.values()) - {""}) == len(dated)
    wordings = {_words_around(periods[code], texts[code]) for code in dated}
    if each_has_its_own and (like_time or len(wordings) == 1):
        message = f"Column {column.name!r} was read as the periods in labels such as {example!r}."
        notice = Notice("labels_as_periods", message, warning=False)
        return _as_periods(column, used, periods), [notice]
    if not is_time:
        return column, []
    message = (
        f"Column {column.name!r} has labels such as {example!r}, which do not plainly give "
        "each code a period of its own, so lags would count codes and not years."
    )
    remedy = "Make a column of periods, such as 1997 or 1997Q2, and name that."
    return column, [Doubt("labels_not_periods", message, remedy=remedy)]


def _as_periods(column: pd.Series, used: list[Any], periods: ValueLabels) -> pd.Series:
    """The column with each code's period, where it has one. Years become numbers."""
    values = {code: code for code in used}
    for code, period in periods.items():
        values[code] = int(period) if period.isdigit() else period
    return column.map(values)


def _without_code(text: str, code: object) -> str:
    """A label without the code that Stata's numlabel, and many surveys, put in front."""
    return label(re.sub(rf"^\W?{re.escape(label(code))}[]).:]\s*(?=.*\d{{4}})", "", text.strip()))


def _words_around(period: str, text: str) -> str:
    """The letters of a label that are not those of its period."""
    return re.sub(r"[\W\d]", "", text.replace(period, "").lower())


class Coding(NamedTuple):
    """How one file, or one wave's column, writes a variable."""

    meanings: frozenset[tuple[str, str]]  # each labelled code in use, and its label
    kind: str  # "numbers", "words", or "" if it has both or neither


def coding_of(column: pd.Series, labels: ValueLabels) -> Coding:
    """How a column with these value labels writes its variable."""
    if is_numeric(column) and not labels:
        return Coding(frozenset(), "numbers" if column.notna().any() else "")
    used = pd.Series(column.dropna().unique())
    values, is_word = try_numbers(used)
    has_numbers = not np.isnan(values).all()
    kind = ""
    if has_numbers != is_word.any():
        kind = "numbers" if has_numbers else "words"
    if not labels:
        return Coding(frozenset(), kind)
    labelled = [code for code in used.tolist() if labels.get(code)]
    meanings = frozenset((label(code), _wording(labels[code], code)) for code in labelled)
    return Coding(meanings, kind)


def _wording(text: str, code: object) -> str:
    """A label without what varies from year to year and leaves the meaning alone."""
    text = re.sub(rf"^\W?{re.escape(label(code))}[]).:]", "", text.strip())
    return " ".join(re.findall(r"[\w<>+]+", fold(text)))


def recoded(name: str, codings: Mapping[str, Coding]) -> list[Notice]:
    """Doubt a variable whose codes mean one thing in one of these places, and another elsewhere."""
    place_of = {coding.kind: place for place, coding in codings.items()}
    if {"numbers", "words"} <= set(place_of):
        how = f"it has numbers in {place_of['numbers']}, and words in {place_of['words']}"
    else:
        how = _first_clash(codings)
    if not how:
        return []
    message = f"The codes or labels of {name!r} change within the panel: {how}."
    return [Doubt("labels_differ", message, remedy="Recode it alike throughout.")]


def _first_clash(codings: Mapping[str, Coding]) -> str:
    """Words for the first code with two labels, or else label with two codes. "" for none."""
    text_of: dict[str, tuple[str, str]] = {}
    for place, coding in codings.items():
        for code, text in sorted(coding.meanings):
            earlier, where = text_of.setdefault(code, (text, place))
            if earlier != text:
                return f"{code} is {earlier!r} in {where}, and {text!r} in {place}"
    codes_of: dict[str, tuple[set[str], str]] = {}
    for place, coding in codings.items():
        for text in sorted({text for _, text in coding.meanings}):
            codes = {code for code, own in coding.meanings if own == text}
            others, where = codes_of.setdefault(text, (codes, place))
            if not codes & others:
                return f"{text!r} is {min(others)} in {where}, and {min(codes)} in {place}"
    return ""
