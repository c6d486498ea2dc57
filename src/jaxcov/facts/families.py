"""The facts. Each family adds up a few terms over observations, and finishes from the sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxcov.facts.sheets import QUINTILES, Setting, Sheet
from jaxcov.facts.spreads import Spread, Values

Sums = Float[np.ndarray, "terms groups"]
WITHIN = (10, 20, 50)  # hundredths
SHARES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


class Terms(NamedTuple):
    """Tables of dates x people, with 0 where there is no observation. The first marks those."""

    tables: Sequence[np.ndarray]
    group: np.ndarray
    weight: np.ndarray | None
    dates: Any = ...  # the waves that the tables' rows start at


class Family(Protocol):
    def terms(self, sheet: Sheet) -> Terms: ...

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        """Each fact by group. For its derivatives, `sums` are a complex step away from `at`."""


def _dated(sheet: Sheet, tables: Sequence[np.ndarray], earlier: Any, later: Any) -> Terms:
    return Terms(
        tables, sheet.group[earlier], None if sheet.weight is None else sheet.weight[later], earlier
    )


class Levels:
    def terms(self, sheet: Sheet) -> Terms:
        return _dated(sheet, [sheet.seen, sheet.filled, sheet.filled**2], ..., ...)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        _, mean, square = sums / sums[0]
        return {"var": square - mean**2}


def change_values(lag: int, sheet: Sheet) -> Values:
    earlier, later = sheet.setting.pairs(lag)
    return sheet.values(sheet.y[later] - sheet.y[earlier], sheet.group[earlier], later)


@dataclass(frozen=True, eq=False)
class Changes:
    lag: int
    quantiles: Float[np.ndarray, "shares groups"]
    sparsity: Float[np.ndarray, "shares groups"]  # the inverse of the density at each
    # With a first stage, the same over the `Setting.step`. A quantile on a tie has no error of its
    # own, yet moves one for one with the coefficients.
    smooth_sparsity: Float[np.ndarray, "shares groups"] | None = None
    WITHIN_TERMS: ClassVar = slice(5, 8)  # among its terms
    QUANTILE_TERMS: ClassVar = slice(8, 8 + len(SHARES))

    @classmethod
    def without_quantiles(cls, lag: int) -> Changes:
        return cls(lag, np.empty((0, 1)), np.empty((0, 1)))

    @classmethod
    def of(cls, lag: int, spreads: Sequence[Spread], setting: Setting) -> Changes:
        size = setting.count / len(setting.labels)  # about the number of changes in a group
        width = np.minimum(
            size ** (-1 / 3) * np.sqrt(SHARES * (1 - SHARES)), 0.8 * (0.5 - abs(SHARES - 0.5))
        )
        low, middle, high = (
            np.array([spread.quantiles(SHARES + side * width) for spread in spreads]).T
            for side in (-1, 0, 1)
        )
        found = cls(lag, middle, (high - low) / (2 * width[:, None]))
        if not setting.outline.controls:
            return found
        ends = middle.T[:, None] + setting.step * np.array([[-1], [1]])
        near = np.array(
            [np.diff(s.ranks(e), axis=0)[0] for s, e in zip(spreads, ends, strict=True)]
        )
        return replace(found, smooth_sparsity=2 * setting.step / np.where(near > 0, near, np.inf).T)

    def terms(self, sheet: Sheet) -> Terms:
        earlier, later = sheet.setting.pairs(self.lag)
        change, seen = sheet.y[later] - sheet.y[earlier], sheet.seen[later] & sheet.seen[earlier]
        d, size = sheet.xp.where(seen, change, 0), abs(change)
        squares, group = d * d, sheet.group[earlier] if sheet.setting.by else 0
        tables = [seen, d, squares, squares * d, squares * squares]
        tables += [size < bound / 100 for bound in WITHIN]
        below = [change <= q[group] for q in self.quantiles]
        if self.smooth_sparsity is not None:
            y = (sheet.unmoved or sheet).y
            were_below = [y[later] - y[earlier] <= q[group] for q in self.quantiles]
            below = were_below + [
                1.0 * now - was for now, was in zip(below, were_below, strict=True)
            ]
        return _dated(sheet, tables + below, earlier, later)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        means = sums / sums[0]
        m1, m2, m3, m4 = means[1:5]
        variance = m2 - m1**2
        moved = means - at / at[0]
        facts = {
            "var_change": variance,
            "skew_change": (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5,
            "kurt_change": (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2,
        }
        if len(self.quantiles):
            quantiles = self.quantiles - self.sparsity * moved[self.QUANTILE_TERMS]
            if self.smooth_sparsity is not None:
                quantiles = quantiles - self.smooth_sparsity * moved[self.QUANTILE_TERMS.stop :]
            p025, p10, p25, p50, p75, p90, p975 = quantiles
            facts["kelley_change"] = (p90 + p10 - 2 * p50) / (p90 - p10)
            facts["crow_change"] = (p975 - p025) / (p75 - p25)
        shares = zip(WITHIN, means[self.WITHIN_TERMS], strict=True)
        facts |= {f"within_{bound}": share for bound, share in shares}
        return {f"{name}[{self.lag}]": value for name, value in facts.items()}


@dataclass(frozen=True)
class RankCorrelation:
    lag: int
    own_ranks: bool  # a group's people are those among whom they are ranked

    def terms(self, sheet: Sheet) -> Terms:
        earlier, later = sheet.setting.pairs(self.lag)
        seen, centred = sheet.seen[later] & sheet.seen[earlier], 2 * sheet.ranks - 1
        x, z = centred[earlier] * seen, centred[later] * seen
        xx, zz, xz = x * x, z * z, x * z
        tables = [seen, x, z, xx, zz, xz, xx * x + zz * z, xx * xx + zz * zz]
        tables += [xz * (x + z), xz * (xx + zz)]
        return _dated(sheet, tables, earlier, later)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        _, x, z, xx, zz, xz, third, fourth, *mixed = sums / sums[0]
        correlation = (xz - x * z) / ((xx - x * x) * (zz - z * z)) ** 0.5
        # Another sample's ranks are uniform again. That moves the correlation as far as one rank
        # bends in the other, which the second and third Legendre polynomials measure.
        lean, bend = (
            0.75 * (mixed[0] - correlation * third),
            1.25 * (mixed[1] - correlation * fourth),
        )
        moved = (sums / sums[0] - at / at[0]) * self.own_ranks
        correlation += 7.5 * lean * (moved[1] + moved[2] - moved[6])
        correlation += 3 * bend * (5.25 * (moved[3] + moved[4]) - 4.375 * moved[7])
        return {f"rank_corr[{self.lag}]": correlation}


@dataclass(frozen=True, eq=False)
class Windows:
    """Gottschalk and Moffitt's split of each person's earnings into a mean and the rest."""

    waves: np.ndarray
    length: int | None  # None for the whole history

    @cached_property
    def members(self) -> Float[np.ndarray, "windows waves"]:
        if self.length is None:
            return np.ones((1, len(self.waves)))
        since = self.waves - self.waves[self.waves + self.length <= self.waves[-1] + 1, None]
        return 1.0 * ((since >= 0) & (since < self.length))

    def terms(self, sheet: Sheet) -> Terms:
        count, total, squares = (
            self.members @ a for a in (sheet.seen, sheet.filled, sheet.filled**2)
        )
        used = count > 1
        count = sheet.xp.maximum(count, 2)
        mean = total / count * used
        variance = (squares - total * mean) / (count - 1) * used
        weight = (
            None if sheet.weight is None else self.members @ (sheet.weight * sheet.seen) / count
        )
        tables = [
            used,
            mean,
            mean**2,
            variance,
            variance / count,
            used if weight is None else used * weight,
        ]
        return Terms(tables, sheet.group[: len(used)], weight)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        _, mean, square, within, noise, _ = sums / sums[0]
        between = (square - mean**2) / (1 - at[5] / at[0] ** 2)
        return {"window_transitory": within, "window_permanent": between - noise}


class Retention:
    def terms(self, sheet: Sheet) -> Terms:
        now = slice(-1)
        return _dated(sheet, [sheet.seen[now], sheet.seen[now] & sheet.seen[1:]], now, now)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        return {"retention": sums[1] / sums[0]}


def _seen_after(seen: np.ndarray) -> np.ndarray:
    return np.triu(np.ones((len(seen), len(seen)), np.float32), 1) @ seen.astype(np.float32) > 0


class Leavers:
    """Those in their last wave, against those who will be seen again."""

    def terms(self, sheet: Sheet) -> Terms:
        now = slice(-1)
        seen, again, rank = sheet.seen[now], _seen_after(sheet.seen)[now], sheet.ranks[now]
        leaves, stays, distance = seen & ~again, seen & again, np.abs(rank - 0.5)
        tables = [leaves, leaves * rank, leaves * distance, stays, stays * rank, stays * distance]
        return _dated(sheet, tables, now, now)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        gaps = sums[1:3] / sums[0] - sums[4:] / sums[3]
        return {"leaver_rank": gaps[0], "leaver_spread": gaps[1]}


@dataclass(frozen=True)
class Gaps:
    """Waves with no earnings, between a person's first and last. `again` looks one wave on."""

    again: bool

    def terms(self, sheet: Sheet) -> Terms:
        seen, after = sheet.seen, _seen_after(sheet.seen)
        before = _seen_after(seen[::-1])[::-1]
        at_risk = before & after
        if self.again:
            at_risk &= sheet.xp.roll(before & ~seen, 1, axis=0)
        weight = None
        if sheet.weight is not None:  # a wave with no earnings may have no weight
            own = (sheet.weight * seen).sum(axis=0) / sheet.xp.maximum(seen.sum(axis=0), 1)
            weight = sheet.xp.broadcast_to(own, seen.shape)
        return Terms([at_risk, at_risk & ~seen], sheet.group, weight)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        return {"no_earnings" + "_again" * self.again: sums[1] / sums[0]}


@dataclass(frozen=True)
class Transitions:
    """From one quintile, numbered from 0, to each."""

    lag: int
    origin: int

    def terms(self, sheet: Sheet) -> Terms:
        earlier, later = sheet.setting.pairs(self.lag)
        starts = sheet.quintiles[self.origin][earlier] * sheet.seen[later]
        tables = [starts, *(starts * ends[later] for ends in sheet.quintiles)]
        return _dated(sheet, tables, earlier, later)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        return {f"{self.origin + 1},{to}": sums[to] / sums[0] for to in range(1, QUINTILES + 1)}


class Means:
    def terms(self, sheet: Sheet) -> Terms:
        level = sheet.filled + sheet.setting.mean * sheet.seen
        return _dated(sheet, [sheet.seen, level], ..., ...)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        return {"mean": sums[1] / sums[0]}


@dataclass(frozen=True)
class Covariance:
    """Of y, `lag` periods apart, over all dates."""

    lag: int

    def terms(self, sheet: Sheet) -> Terms:
        earlier, later = sheet.setting.pairs(self.lag)
        seen = sheet.seen[later] & sheet.seen[earlier]
        x, z = sheet.filled[earlier] * seen, sheet.filled[later] * seen
        return _dated(sheet, [seen, x, z, x * z], earlier, later)

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        _, x, z, xz = sums / sums[0]
        return {f"cov[{self.lag}]": xz - x * z}


@dataclass(frozen=True)
class Volatility:
    """How the size of a change between waves goes with a later one's size, and with its value."""

    gap: int  # in waves

    def terms(self, sheet: Sheet) -> Terms:
        changes, both = sheet.filled[1:] - sheet.filled[:-1], sheet.seen[1:] & sheet.seen[:-1]
        now, then = slice(-self.gap), slice(self.gap, None)
        seen = both[now] & both[then]
        x, d = abs(changes[now]) * seen, changes[then] * seen
        tables = [seen, x, abs(d), d, x * x, d * d, x * abs(d), x * d]
        return _dated(sheet, tables, slice(-self.gap - 1), slice(self.gap + 1, None))

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        _, x, size, change, xx, square, with_size, with_change = sums / sums[0]
        pairs = {"size_corr": (size, with_size), "size_change_corr": (change, with_change)}
        return {
            f"{name}[{self.gap}]": (xz - x * z) / ((xx - x * x) * (square - z * z)) ** 0.5
            for name, (z, xz) in pairs.items()
        }


@dataclass(frozen=True, eq=False)
class Aged:
    """Another family, among observations that start within a range of experience."""

    family: Family
    ages: tuple[int, int]

    def terms(self, sheet: Sheet) -> Terms:
        terms = self.family.terms(sheet)
        h = sheet.experience[terms.dates]
        inside = (h >= self.ages[0]) & (h <= self.ages[1])
        return terms._replace(tables=[table * inside for table in terms.tables])

    def finish(self, sums: Sums, at: Sums) -> dict[str, np.ndarray]:
        return {aged_name(name, self.ages): v for name, v in self.family.finish(sums, at).items()}


def aged_name(name: str, ages: tuple[int, int]) -> str:
    label = f"h={ages[0]}-{ages[1]}]"
    return f"{name[:-1]}, {label}" if name.endswith("]") else f"{name}[{label}"
