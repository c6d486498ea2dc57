"""What screening needs to know of a column of numbers, in a form that adds over blocks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

Values = Float[np.ndarray, " values"]

# Surveys code what is missing as a small negative number, or as a run of nines that ends in 7, 8
# or 9, from 97 to 9,999,999,999. Some use their negatives, and -66, -77 and -88.
_NINES = [10**digits - less for digits in range(2, 11) for less in (1, 2, 3)]
CODES = np.sort([*range(-9, 1), *_NINES, *(-code for code in _NINES), -66, -77, -88])
# Top codes and codes for missing are often logged along with the earnings: 9,999 and longer ones.
LOGGED_CODES = 10 ** np.arange(4, 11) - 1
LOG_ROUNDING = 6e-4  # logs are often saved with three decimals
_BANDS_A_SIDE = (
    100  # how many times wider a logged code's neighbourhood is than the code's own band
)
_SAMPLE = 50_000  # the most values that are kept for quantiles
_FEW = 200  # distinct values, up to which a column is a scale or a set of categories
_SMALL_RANGE = 2**16  # within which whole numbers are quicker to count than to look at singly


@dataclass(frozen=True)
class ColumnProfile:
    """A summary of a column, with its possible codes set apart from the rest of its values."""

    coded: Int[np.ndarray, " codes"]  # the number of rows that hold each of `CODES`
    n_rest: int  # the other rows, whose range follows
    low: float
    high: float
    n_whole: int  # those of the rest that are whole numbers
    distinct: Values | None  # the values of the rest, sorted, if they are few
    sample: Values  # one value in every `stride`
    stride: int
    # The rows just below, at, and just above the log of each of `LOGGED_CODES`.
    logged: Int[np.ndarray, "logged_codes 3"]

    @classmethod
    def of(cls, values: Values) -> "ColumnProfile":
        """The profile of these values, none of which is missing."""
        sample, stride = _thinned(values, 1)
        logged = _around_logged_codes(values)
        values, n_rows = _tabulated(values)
        is_whole = values == np.rint(values)
        # Most rows lie where there is no code, which is far quicker to see than which code it is.
        near = np.flatnonzero(is_whole)
        near = near[(values[near] <= 0) | (values[near] >= min(_NINES))]
        nearest_code = np.minimum(np.searchsorted(CODES, values[near]), len(CODES) - 1)
        is_code = CODES[nearest_code] == values[near]
        at_codes = near[is_code]
        coded = np.bincount(nearest_code[is_code], n_rows[at_codes], len(CODES)).astype(np.int64)
        rest = np.delete(values, at_codes) if len(at_codes) else values
        return cls(
            coded=coded,
            n_rest=int(n_rows.sum() - coded.sum()),
            low=rest.min(initial=np.inf),
            high=rest.max(initial=-np.inf),
            n_whole=int(n_rows[is_whole].sum() - coded.sum()),
            distinct=_distinct_if_few(rest),
            sample=sample,
            stride=stride,
            logged=logged,
        )

    def __add__(self, other: "ColumnProfile") -> "ColumnProfile":
        stride = max(self.stride, other.stride)
        samples = [each.sample[:: stride // each.stride] for each in (self, other)]
        sample, stride = _thinned(np.concatenate(samples), stride)
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = _distinct_if_few(np.concatenate([self.distinct, other.distinct]))
        return ColumnProfile(
            coded=self.coded + other.coded,
            n_rest=self.n_rest + other.n_rest,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            n_whole=self.n_whole + other.n_whole,
            distinct=distinct,
            sample=sample,
            stride=stride,
            logged=self.logged + other.logged,
        )


def _around_logged_codes(values: Values) -> Int[np.ndarray, "logged_codes 3"]:
    """For each run of nines, count the rows at its log, and in a wide band on either side."""
    reach = (2 * _BANDS_A_SIDE + 1) * LOG_ROUNDING
    edges = np.log(LOGGED_CODES)[:, None] + np.array([-reach, -LOG_ROUNDING, LOG_ROUNDING, reach])
    near = values[(values >= edges[0, 0]) & (values <= edges[-1, -1])]
    interval = np.searchsorted(edges.ravel(), near)
    counts = np.bincount(interval, minlength=edges.size + 1)
    # Of each code's four intervals, the first is the gap between its bands and the last code's.
    counts = counts[: edges.size].reshape(edges.shape)[:, 1:]
    at_code = interval % 4 == 2
    counts[:, 1] -= _round_sums(near[at_code], interval[at_code] // 4)
    return counts


def _round_sums(logs: Values, code: Int[np.ndarray, " values"]) -> Int[np.ndarray, " logged_codes"]:
    """Count the logs that have digits enough to show that they are of 1,000,000, not of 999,999.

    `code` says which of `LOGGED_CODES` each is near.
    """
    of_nines = np.log(LOGGED_CODES)
    of_round_sum = np.log(LOGGED_CODES + 1)
    is_round = np.abs(logs - of_round_sum[code]) < (of_round_sum - of_nines)[code] / 2
    # Single precision moves a log by more than that, but may still keep the two apart.
    single = of_round_sum.astype(np.float32)
    kept_apart = single != of_nines.astype(np.float32)
    is_round |= (logs == single[code]) & kept_apart[code]
    return np.bincount(code[is_round], minlength=len(LOGGED_CODES))


def _tabulated(values: Values) -> tuple[Values, Int[np.ndarray, " values"]]:
    """Values, and the rows that each stands for. Whole numbers in a small range are counted."""
    first_are_whole = len(values) > 0 and not (values[:100] % 1).any()
    if first_are_whole and np.ptp(values) < _SMALL_RANGE:
        low = values.min()
        steps = (values - low).astype(np.intp)
        if (steps + low == values).all():
            counts = np.bincount(steps)
            return np.flatnonzero(counts) + low, counts[counts > 0]
    return values, np.broadcast_to(1, len(values))


def _thinned(sample: Values, stride: int) -> tuple[Values, int]:
    """Keep every third value until few enough are left. Strides then divide one another."""
    while len(sample) > _SAMPLE:
        sample = sample[::3]
        stride *= 3
    return sample.copy(), stride


def _distinct_if_few(values: Values) -> Values | None:
    if len(pd.unique(values[: 5 * _FEW])) > _FEW:  # the first rows usually settle it
        return None
    _, distinct = pd.factorize(values, size_hint=_FEW)
    return np.sort(distinct) if len(distinct) <= _FEW else None
