"""Checks that a column of numbers is what the models take it for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcov.data.blocks import Extent
from jaxcov.data.columns import count, label
from jaxcov.data.histories import Histories
from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.periods import Calendar

_NINES = [10**digits - less for digits in range(2, 11) for less in (1, 2, 3)]
_CODES = np.sort([*range(-9, 1), *_NINES, *(-code for code in _NINES), -66, -77, -88])
# Top codes and codes for missing are often logged along with the earnings.
_LOGGED = 10 ** np.arange(4, 11) - 1
_LOG_ROUNDING = 6e-4  # logs are often saved with three decimals
# How far above and below the median a value can't be log earnings. A top income is about e^11 times
# the median, and one unit of a weak currency e^-20 times.
_HIGHEST_LOG, _LOWEST_LOG = 13, 25
_SAMPLE = 50_000
_FEW = 200


@dataclass(frozen=True)
class ColumnProfile:
    """What screening needs to know of a column. Those of its blocks add up to the column's."""

    coded: np.ndarray  # the number of rows that hold each of `_CODES`
    n_rest: int  # the other rows, whose range follows
    low: float
    high: float
    n_whole: int  # those of the rest that are whole numbers
    distinct: np.ndarray | None  # the values of the rest, sorted, if they are few
    sample: np.ndarray  # one value in every `stride`
    stride: int
    logged: np.ndarray  # the rows just below, at, and just above the log of each of `_LOGGED`

    @classmethod
    def of(cls, values: np.ndarray) -> "ColumnProfile":
        sample, stride = _thinned(values, 1)
        logged = _around_logged_codes(values)
        values, rows = _tabulated(values)
        whole = values == np.rint(values)
        # Most rows lie where there is no code, which is far quicker to see than which code it is.
        near = np.flatnonzero(whole)
        near = near[(values[near] <= 0) | (values[near] >= _NINES[2])]
        code = np.minimum(np.searchsorted(_CODES, values[near]), len(_CODES) - 1)
        found = _CODES[code] == values[near]
        coded = np.bincount(code[found], rows[near[found]], len(_CODES)).astype(np.int64)
        rest = np.delete(values, near[found]) if found.any() else values
        varied = len(pd.unique(rest[: 5 * _FEW])) > _FEW
        return cls(
            coded=coded,
            n_rest=int(rows.sum() - coded.sum()),
            low=rest.min(initial=np.inf),
            high=rest.max(initial=-np.inf),
            n_whole=int(rows[whole].sum() - coded.sum()),
            distinct=None if varied else _if_few(pd.factorize(rest, size_hint=_FEW)[1]),
            sample=sample,
            stride=stride,
            logged=logged,
        )

    def __add__(self, other: "ColumnProfile") -> "ColumnProfile":
        stride = max(self.stride, other.stride)
        samples = [each.sample[:: stride // each.stride] for each in (self, other)]
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = _if_few(np.union1d(self.distinct, other.distinct))
        return ColumnProfile(
            self.coded + other.coded,
            self.n_rest + other.n_rest,
            min(self.low, other.low),
            max(self.high, other.high),
            self.n_whole + other.n_whole,
            distinct,
            *_thinned(np.concatenate(samples), stride),
            self.logged + other.logged,
        )


def _around_logged_codes(values: np.ndarray) -> np.ndarray:
    """For each run of nines, the rows in the 100 bands below its log, at it, and in those above."""
    centres = np.log(_LOGGED)
    reach = 201 * _LOG_ROUNDING
    edges = centres[:, None] + np.array([-reach, -_LOG_ROUNDING, _LOG_ROUNDING, reach])
    near = values[(values >= edges[0, 0]) & (values <= edges[-1, -1])]
    counts = np.bincount(np.searchsorted(edges.ravel(), near), minlength=edges.size + 1)
    return counts[: edges.size].reshape(edges.shape)[:, 1:]


def _tabulated(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and the rows that each stands for. Small whole numbers are counted, which is quick."""
    if len(values) and not (values[:100] % 1).any() and np.ptp(values) < 2**16:
        low = values.min()
        steps = (values - low).astype(np.intp)
        if (steps + low == values).all():
            counts = np.bincount(steps)
            return np.flatnonzero(counts) + low, counts[counts > 0]
    return values, np.broadcast_to(1, len(values))


def _thinned(sample: np.ndarray, stride: int) -> tuple[np.ndarray, int]:
    while len(sample) > _SAMPLE:
        sample, stride = sample[::3], 3 * stride
    return sample.copy(), stride


def _if_few(distinct: np.ndarray) -> np.ndarray | None:
    return np.sort(distinct) if len(distinct) <= _FEW else None


def screen_earnings(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt survey codes among the observed values, and levels in place of logs."""
    doubts = _coded(profile, _unlike_earnings(profile), name, "earnings")
    sample = profile.sample[~np.isin(profile.sample, _CODES)] if doubts else profile.sample
    if not len(sample):
        return doubts
    if _looks_unlogged(sample):
        message = (
            f"Column {name!r} looks like earnings in levels, and the models describe log earnings."
        )
        return [*doubts, Doubt("not_logged", message, remedy="Take logs first.")]
    return doubts + _logged_codes(profile, name) + _stray_value(profile, sample, name)


def survey_codes(y: np.ndarray, name: str) -> list[Notice]:
    profile = ColumnProfile.of(y)
    return _coded(profile, _unlike_earnings(profile), name, "earnings")


def screen_numbers(profile: ColumnProfile, name: str) -> list[Notice]:
    """Doubt codes in a control, experience or a weight, where 0 and small numbers are usual."""
    suspect = _beyond_the_scale(profile) | _heaped(profile)
    return _coded(profile, suspect, name, "numbers")


def _coded(profile: ColumnProfile, suspect: np.ndarray, name: str, use: str) -> list[Notice]:
    suspect = suspect & (profile.coded > 0)
    if not suspect.any():
        return []
    message = (
        f"Column {name!r} holds what look like survey codes, taken as {use}, in "
        f"{count(profile.coded[suspect].sum(), 'row')}: {listing(_CODES[suspect])}."
    )
    remedy = f"If they mean missing, pass {option('missing', f'{name}={_CODES[suspect][0]}')}."
    return [Doubt("survey_codes", message, remedy=remedy)]


def _logged_codes(profile: ColumnProfile, name: str) -> list[Notice]:
    """A heap at the log of a run of nines, with next to nothing above it.

    Earnings also heap at round sums such as 100,000, but they go on above those.
    """
    below, at, above = profile.logged.T
    highest = np.log(_LOGGED) + _LOG_ROUNDING >= profile.high
    far = np.log(_LOGGED) > _far_above(profile.sample)
    alone = far & (at > 0) & (below + above == 0)
    heaped = (far | highest) & (at >= 3) & (at > (below + above) / 2)
    suspect = (alone | heaped) & (profile.distinct is None)
    if not suspect.any():
        return []
    code = int(_LOGGED[suspect][-1])
    message = (
        f"Column {name!r} holds {np.log(code):.4f} in {count(at[suspect][-1], 'row')}. That is the "
        f"log of {code}, a usual code for missing or top-coded earnings."
    )
    keep = option("where", f"abs({name} - {np.log(code):.4f}) > 0.001")
    remedy = f"Make such codes missing before taking logs, or leave those rows out with {keep}."
    return [Doubt("survey_codes", message, remedy=remedy)]


def _far_above(sample: np.ndarray) -> float:
    """Tukey's outer fence, which one normal value in a million passes."""
    lower, upper = np.quantile(sample, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))


def _stray_value(profile: ColumnProfile, sample: np.ndarray, name: str) -> list[Notice]:
    """One level among logs, or a code that no list knows, outweighs all the other rows."""
    if profile.n_rest < 10:
        return []
    lower, middle, upper = np.quantile(sample, [0.25, 0.5, 0.75])
    unit = max(upper - lower, 1)  # so that a column on another scale is judged by its own
    above = (profile.high - middle) / unit
    below = (middle - profile.low) / unit
    # An hourly wage is not far above its log, but its own log is then an ordinary value.
    is_level = above > 7 and abs(np.log(abs(profile.high) + 1e-300) - middle) < 1.5 * unit
    if above <= _HIGHEST_LOG and below <= _LOWEST_LOG and not (is_level and middle > 1):
        return []
    value = profile.low if below > _LOWEST_LOG else profile.high
    message = f"Column {name!r} has a value too far from the others to be log earnings."
    remedy = (
        f"It is {value:.10g}, and the median is {middle:.3g}. Take its log if it is a level, or if "
        f"it means missing, pass {option('missing', f'{name}={label(value)}')}."
    )
    return [Doubt("stray_value", message, remedy=remedy)]


def _unlike_earnings(profile: ColumnProfile) -> np.ndarray:
    if not profile.n_rest:
        return np.zeros(len(_CODES), bool)
    low, high = profile.low, profile.high
    margin = 0.1 * min(high - low, 10) if profile.n_rest >= 30 else high - low + 1
    outside = (low - margin > _CODES) | (high + margin < _CODES)
    return outside | _heaped(profile) | ((_CODES == 0) & _heaped_at_zero(profile))


def _heaped(profile: ColumnProfile) -> np.ndarray:
    """Within the range, a code shows as a heap on one whole number among fractions."""
    large = profile.coded >= 10 * max(profile.n_whole, 0.5)
    return large & (_CODES != 0) & (profile.distinct is None)


def _heaped_at_zero(profile: ColumnProfile) -> bool:
    """Rounded residuals are often 0, but then as often the values next to it."""
    values, counts = np.unique(profile.sample[profile.sample != 0], return_counts=True)
    if len(values) < 20:
        return False
    usual = counts[np.argsort(np.abs(values))[:20]].max()
    return bool(profile.coded[_CODES == 0][0] >= profile.stride * (3 * usual + 5))


def _beyond_the_scale(profile: ColumnProfile) -> np.ndarray:
    """The codes that a gap parts from the other values. A centred scale runs on below zero."""
    present = _CODES[profile.coded > 0]
    if not profile.n_rest or (
        profile.distinct is not None and len(profile.distinct) + len(present) <= 2
    ):
        return np.zeros(len(_CODES), bool)
    low, high = min(profile.low, 0 if 0 in present else np.inf), profile.high
    step = 1.0 if profile.n_whole == profile.n_rest else 0.0
    if profile.distinct is not None:
        steps = np.diff(np.union1d(profile.distinct, [low]))
        step = float(np.median(steps)) if len(steps) else step
    reach = max((high - low) / 2, step)
    for code in present[present < low][::-1]:
        if low - code <= (reach if code > 0 or profile.low < 0 else max(step, -low)):
            low = code
    for code in present[present > high]:
        if code - high <= reach:
            high = code
    return (low > _CODES) | (high < _CODES)


def _looks_unlogged(y: np.ndarray) -> bool:
    low, middle, high = np.quantile(y, [0.01, 0.5, 0.99])
    # No currency has log earnings above 30. Hourly wages are smaller, but skewed to the right.
    skewed = high > max(10, 1.7 * middle) and high - middle > 2 * (middle - low) > 2
    return bool(middle > 30 or (low >= 0 and (high > 30 or skewed)))


def require_variation(histories: Histories, name: str) -> None:
    extent, counts = Extent.of(histories.y, axis=0), (~np.isnan(histories.y)).sum(axis=0)
    refuse_flat(extent, counts, histories.calendar, histories.waves, name, 0.0)


def refuse_flat(
    extent: Extent,
    counts: np.ndarray,
    calendar: Calendar,
    waves: np.ndarray,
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
