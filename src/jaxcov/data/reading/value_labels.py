"""Value labels: the years of waves that are coded 1, 2, 3, and codes whose meaning changes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcov.data.columns import fold, is_numeric, label, try_numbers
from jaxcov.data.period_spellings import period_within
from jaxcov.doubts import Doubt
from jaxcov.errors import Notice

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_TIME_NAME = re.compile(r"[sp]?(year|yr|jahr|wave|welle|round|time|period|quarter|month)\w*")
# Labels with such words mention a year, but are no waves.
_OTHER_USE = re.compile(r"\b(born|birth|geb\w*|[ck]ohort\w*|before|after|since|samples?)\b")


def by_labels(
    column: pd.Series, labels: Mapping[Any, str], is_time: bool
) -> tuple[pd.Series, list[Notice]]:
    """The periods in a column's labels, if most of its codes have one, and otherwise the codes.

    A code with no period stays as it is, so that it is refused as a time, or declared missing.
    """
    if not any(map(_YEAR.search, labels.values())):
        return column, []
    used = column.dropna().unique().tolist()
    texts = {k: _without_code(labels[k], k) for k in used if _YEAR.search(labels.get(k, ""))}
    is_panel_time = is_time
    is_time |= bool(_TIME_NAME.fullmatch(str(column.name).lower()))
    if not texts or (2 * len(texts) <= len(used) and not is_time):
        return column, []
    periods = {code: period_within(text) or "" for code, text in texts.items()}
    example, notices = labels[next(iter(texts))][:40], []
    if periods != texts:
        coded_as_years = all(_YEAR.fullmatch(label(code)) for code in texts)
        if coded_as_years or (_OTHER_USE.search(" ".join(texts.values()).lower()) and not is_time):
            return column, []
        wordings = {re.sub(r"[\W\d]", "", _rest(texts[k], periods[k])) for k in texts}
        if len(set(periods.values()) - {""}) < len(periods) or (len(wordings) > 1 and not is_time):
            message = (
                f"Column {column.name!r} has labels such as {example!r}, which do not plainly give "
                "each code a period of its own, so lags would count codes and not years."
            )
            remedy = "Make a column of periods, such as 1997 or 1997Q2, and name that."
            doubt = Doubt("labels_not_periods", message, remedy=remedy)
            return column, [doubt] if is_panel_time else []
        message = f"Column {column.name!r} was read as the periods in labels such as {example!r}."
        notices = [Notice("labels_as_periods", message, warning=False)]
    values = {code: int(text) if text.isdigit() else text for code, text in periods.items()}
    return column.map({code: values.get(code, code) for code in used}), notices


def _without_code(text: str, code: Any) -> str:
    """Stata's numlabel, and many surveys, put the code in front."""
    return label(re.sub(rf"^\W?{re.escape(label(code))}[]).:]\s*(?=.*\d{{4}})", "", text.strip()))


def _rest(text: str, period: str) -> str:
    return text.replace(period, "").lower()


class Coding(NamedTuple):
    """How one file, or one wave's column, writes a variable."""

    meanings: frozenset[tuple[str, str]]  # each labelled code in use, and its label
    kind: str  # "numbers", "words", or "" if it has both or neither


def coding_of(column: pd.Series, labels: Mapping[Any, str]) -> Coding:
    if is_numeric(column) and not labels:
        return Coding(frozenset(), "numbers" if column.notna().any() else "")
    used = pd.Series(column.dropna().unique())
    values, words = try_numbers(used)
    has_numbers = not np.isnan(values).all()
    kind = "" if has_numbers == words.any() else "numbers" if has_numbers else "words"
    named = (code for code in used.tolist() if labels.get(code)) if labels else ()
    return Coding(frozenset((label(code), _wording(labels[code], code)) for code in named), kind)


def _wording(text: str, code: Any) -> str:
    """Without what varies from year to year and leaves the meaning alone."""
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
