"""Checks that a column of numbers is what the models take it for."""

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.people.histories import Histories
from jaxcov.periods import Calendar
from jaxcov.tables.blocks import Extent
from jaxcov.tables.column_profile import CODES, LOG_ROUNDING, LOGGED_CODES, ColumnProfile, Values
from jaxcov.tables.columns import count, label

__all__ = [
    "ColumnProfile",
    "refuse_flat",
    "require_variation",
    "screen_earnings",
    "screen_numbers",
    "survey_codes",
]

_FARTHEST_ABOVE = 13  # from the median log: a top income is about e^11 times the median
_FARTHEST_BELOW = 25  # likewise: one unit of a weak currency is about e^-20 times the median
_HIGHEST_LOG = 30  # no currency has log earnings above this
_NEIGHBOURS = 20  # the values nearest to 0, whose counts show how often rounding gives one value

_CodeMask = Bool[np.ndarray, " codes"]  # an entry for each of `CODES`


def screen_earnings(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt survey codes among the observed values, and levels in place of logs."""
    doubts = survey_codes(profile, name)
    sample = profile.sample
    if doubts:
        sample = sample[~np.isin(sample, CODES)]
    if not len(sample):
        return doubts
    if _looks_unlogged(sample):
        message = (
            f"Column {name!r} looks like earnings in levels, and the models describe log earnings."
        )
        return [*doubts, Doubt("not_logged", message, remedy="Take logs first.")]
    return doubts + _logged_codes(profile, name) + _stray_value(profile, sample, name)


def survey_codes(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt codes such as -9 or 9999999 among earnings, in logs or in levels."""
    return _doubt_codes(profile, _unlike_earnings(profile), name, "earnings")


def screen_numbers(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt codes in a control, experience or a weight, where 0 and small numbers are usual."""
    suspect = _beyond_the_scale(profile) | _heaped(profile)
    return _doubt_codes(profile, suspect, name, "numbers")


def _doubt_codes(profile: ColumnProfile, suspect: _CodeMask, name: str, use: str) -> list[Notice]:
    """The doubt about those `suspect` codes that the column holds."""
    found = suspect & (profile.coded > 0)
    if not found.any():
        return []
    message = (
        f"Column {name!r} holds what look like survey codes, taken as {use}, in "
        f"{count(profile.coded[found].sum(), 'row')}: {listing(CODES[found])}."
    )
    remedy = f"If they mean missing, pass {option('missing', f'{name}={CODES[found][0]}')}."
    return [Doubt("survey_codes", message, remedy=remedy)]


def _logged_codes(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt a heap at the log of a run of nines, with next to nothing above it.

    Earnings also heap at round sums such as 100,000, but they go on above those.
    """
    if profile.distinct is not None:  # on a coarse scale, every value is a heap
        return []
    below, at, above = profile.logged.T
    around = below + above
    is_highest = np.log(LOGGED_CODES) + LOG_ROUNDING >= profile.high
    is_far = np.log(LOGGED_CODES) > _outer_fence(profile.sample)
    stands_alone = is_far & (at > 0) & (around == 0)
    is_heap = (is_far | is_highest) & (at >= 3) & (at > around / 2)
    suspect = stands_alone | is_heap
    if not suspect.any():
        return []
    code = int(LOGGED_CODES[suspect][-1])
    message = (
        f"Column {name!r} holds {np.log(code):.4f} in {count(at[suspect][-1], 'row')}. That is the "
        f"log of {code}, a usual code for missing or top-coded earnings."
    )
    keep = option("where", f"abs({name} - {np.log(code):.4f}) > 0.001")
    remedy = f"Make such codes missing before taking logs, or leave those rows out with {keep}."
    return [Doubt("survey_codes", message, remedy=remedy)]


def _outer_fence(sample: Values) -> float:
    """Tukey's upper outer fence, which one normal value in a million passes."""
    lower, upper = np.quantile(sample, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))


def _stray_value(profile: ColumnProfile, sample: Values, name: str) -> list[Notice]:
    """Doubt one level among logs, or a code that no list knows, which outweighs all other rows."""
    if profile.n_rest < 10:
        return []
    lower, median, upper = np.quantile(sample, [0.25, 0.5, 0.75])
    unit = max(upper - lower, 1)  # so that a column on another scale is judged by its own
    above = (profile.high - median) / unit
    below = (median - profile.low) / unit
    # An hourly wage is not far above its log, but its own log is then an ordinary value.
    is_hourly_wage = median > 1 and above > 7 and abs(np.log(profile.high) - median) < 1.5 * unit
    if below > _FARTHEST_BELOW:
        value = profile.low
    elif above > _FARTHEST_ABOVE or is_hourly_wage:
        value = profile.high
    else:
        return []
    message = f"Column {name!r} has a value too far from the others to be log earnings."
    remedy = (
        f"It is {value:.10g}, and the median is {median:.3g}. Take its log if it is a level, or if "
        f"it means missing, pass {option('missing', f'{name}={label(value)}')}."
    )
    return [Doubt("stray_value", message, remedy=remedy)]


def _unlike_earnings(profile: ColumnProfile) -> _CodeMask:
    """The codes that lie outside the range of the other values, or are heaps within it."""
    if not profile.n_rest:
        return np.zeros(len(CODES), bool)
    width = profile.high - profile.low
    # A few rows say little of where the next may lie.
    margin = 0.1 * min(width, 10) if profile.n_rest >= 30 else width + 1
    outside = (profile.low - margin > CODES) | (profile.high + margin < CODES)
    suspect = outside | _heaped(profile)
    if _heaped_at_zero(profile):
        suspect |= CODES == 0
    return suspect


def _heaped(profile: ColumnProfile) -> _CodeMask:
    """The codes, other than 0, that are heaps on one whole number among fractions."""
    if profile.distinct is not None:  # on a coarse scale, every value is a heap
        return np.zeros(len(CODES), bool)
    outnumbers_whole_values = profile.coded >= 10 * max(profile.n_whole, 0.5)
    return outnumbers_whole_values & (CODES != 0)


def _heaped_at_zero(profile: ColumnProfile) -> bool:
    """Whether 0 is far more common than the values next to it. In rounded residuals it is not."""
    values, counts = np.unique(profile.sample[profile.sample != 0], return_counts=True)
    if len(values) < _NEIGHBOURS:
        return False
    neighbours = np.argsort(np.abs(values))[:_NEIGHBOURS]
    usual = counts[neighbours].max()
    [n_zeros] = profile.coded[CODES == 0]
    return bool(n_zeros >= profile.stride * (3 * usual + 5))


def _beyond_the_scale(profile: ColumnProfile) -> _CodeMask:
    """The codes that a gap parts from the other values.

    The scale starts as the range of those, and takes in each code that is within reach of its ends.
    """
    present = CODES[profile.coded > 0]
    is_dummy = profile.distinct is not None and len(profile.distinct) + len(present) <= 2
    if not profile.n_rest or is_dummy:
        return np.zeros(len(CODES), bool)
    low = min(profile.low, 0) if 0 in present else profile.low
    high = profile.high
    step = 1.0 if profile.n_whole == profile.n_rest else 0.0
    if profile.distinct is not None:
        steps = np.diff(np.union1d(profile.distinct, [low]))
        if len(steps):
            step = float(np.median(steps))
    reach = max((high - low) / 2, step)
    for code in present[present < low][::-1]:
        # A scale of positive values runs on below 0 only as a centred one does, without a gap.
        starts_negatives = code <= 0 and profile.low >= 0
        allowed = max(step, -low) if starts_negatives else reach
        if low - code <= allowed:
            low = code
    for code in present[present > high]:
        if code - high <= reach:
            high = code
    return (low > CODES) | (high < CODES)


def _looks_unlogged(y: Values) -> bool:
    """Whether the values are too large to be logs, or skewed to the right as hourly wages are."""
    low, median, high = np.quantile(y, [0.01, 0.5, 0.99])
    if median > _HIGHEST_LOG:
        return True
    is_skewed = high > max(10, 1.7 * median) and high - median > 2 * (median - low) > 2
    return bool(low >= 0 and (high > _HIGHEST_LOG or is_skewed))


def require_variation(histories: Histories, name: str) -> None:
    """Refuse histories that are all the same in some period."""
    extent = Extent.of(histories.y, axis=0)
    counts = (~np.isnan(histories.y)).sum(axis=0)
    refuse_flat(extent, counts, histories.calendar, histories.waves, name, 0.0)


def refuse_flat(
    extent: Extent,
    counts: Int[np.ndarray, " columns"],
    calendar: Calendar,
    waves: Int[np.ndarray, " columns"],
    name: str,
    floor: float,
) -> None:
    """Refuse a period in which two or more people all have the same value, to within `floor`."""
    flat = (extent.high - extent.low <= floor) & (counts >= 2)
    if flat.any():
        raise JaxcovError(
            f"{name} is the same for everyone in {listing(map(calendar.label, waves[flat]))}, so "
            "it has no variance to explain. Check the column, or leave those rows out."
        )
