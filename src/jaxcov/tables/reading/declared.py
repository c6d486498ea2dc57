"""Dates and periods in the unit that a Stata, SPSS or SAS file declares for a column."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcov.tables.period_labels import STATA_EPOCH

DAY = 86_400  # seconds


class TimeScale(NamedTuple):
    """Numbers that count from `epoch`, in steps of which a day has `per_day`."""

    epoch: str
    per_day: int


_DAYS = TimeScale("1960-01-01", 1)  # Stata's and SAS's dates
_SECONDS = TimeScale("1960-01-01", DAY)  # SAS's times
_MILLISECONDS = TimeScale("1960-01-01", 1000 * DAY)  # Stata's times
_SPSS_SECONDS = TimeScale("1582-10-14", DAY)  # from the eve of the Gregorian calendar
# The names of the formats that show a date, without their widths.
_SCALES = {
    "dta": {r"%-?t?d.*": _DAYS, r"%-?tc.*": _MILLISECONDS},
    "spss": {r"[aejs]?date|datetime|ymdhms|(q|mo|wk)yr": _SPSS_SECONDS},
    "sas": {
        r"datetime|dateampm|mdyampm|dt(date|monyy|wkdatx|year|yyqc)|nldatm\w*|\w{3}dfdt"
        r"|(b|e|is)8601(d[tnxz]|lx)": _SECONDS,
        r"date|day|downame|(dd)?mmyy\w?|mmddyy\w?|yy(mm|mon|q|week)\w*|mon(th|name|yy)|qtrr?|year"
        r"|week(dat[ex]|day|[uvw])|worddat[ex]|jul(day|ian)|pdjul[gi]|nldate\w*|(b|e|is)8601da"
        r"|\w{3}df(d[den]|dwn|m[ny]|w[dk]x)|h(eb)?date|minguo|nengo": _DAYS,
    },
}
_PROGRAMS = {"dta": "dta", "sav": "spss", "por": "spss", "sas7bdat": "sas", "xport": "sas"}
# The formats that show only a year, a quarter or a month.
_UNITS = {
    "year": r"(dt)?year|nldat[em]yr",
    "quarter": r"(dt)?yyq\w*|nldat[em]yq\w?|qyr",
    "month": r"(dt)?monyy|mmyy\w?|yymm\w?|yymon|nldat[em]ym\w?|\w{3}dfmy|moyr",
}
# The periods in a year, by the letter in Stata's formats %th, %tq, %tm and %tw.
_STATA_COUNTS = {"h": 2, "q": 4, "m": 12, "w": 52}


def as_declared(column: pd.Series, format: str, kind: str) -> pd.Series | None:
    """Dates or periods, if a column with this display `format` in this `kind` of file has them."""
    if column.dtype.kind not in "iuf":
        return None
    program = _PROGRAMS[kind]
    name = re.sub(r"\d*\.?\d*$", "", format.lower())  # without its width
    stata_period = re.match(r"%-?t([hqmwb])", name)
    if program == "dta" and stata_period:
        return as_periods(np.floor(column.astype(np.float64)), stata_period[1])
    scales = [scale for names, scale in _SCALES[program].items() if re.fullmatch(names, name)]
    if not scales:
        return None
    days = as_dates(column, scales[0])
    if re.fullmatch(_UNITS["year"], name):
        return days.dt.year
    if re.fullmatch(_UNITS["quarter"], name):
        return as_periods(_months_since_1960(days) // 3, "q")
    if re.fullmatch(_UNITS["month"], name):
        return as_periods(_months_since_1960(days), "m")
    return days


def _months_since_1960(days: pd.Series) -> pd.Series:
    return (days.dt.year - STATA_EPOCH) * 12 + days.dt.month - 1


def as_dates(counts: pd.Series, scale: TimeScale) -> pd.Series:
    """Counts of days, or of parts of days, as the days that they fall on."""
    days = np.floor(counts.to_numpy(np.float64, na_value=np.nan) / scale.per_day)
    # Beyond any calendar, but within what pandas can show in the message that refuses it.
    days = days.clip(-500_000, 2_500_000)
    return pd.Series(np.datetime64(scale.epoch) + days.astype("timedelta64[D]"))


def as_periods(counts: pd.Series, letter: str) -> pd.Series:
    """Counts of periods since 1960 as their labels. `letter` is the unit, as Stata names it."""
    codes, distinct = pd.factorize(counts, sort=True)
    if letter == "b":
        labels = [f"business day {n:.0f}" for n in distinct]
    else:
        dated = (divmod(int(n), _STATA_COUNTS[letter]) for n in distinct)
        labels = [f"{STATA_EPOCH + year}{letter.upper()}{part + 1}" for year, part in dated]
    return pd.Series(pd.Categorical.from_codes(codes, labels))
