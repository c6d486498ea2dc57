"""One variable of a panel in slices that fit the processor's cache, with its groups and ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.data.blocks import add
from jaxcov.data.histories import Histories, Outline, People
from jaxcov.facts.spreads import BINS, Binned, Exact, Spread, Values, bins_of
from jaxcov.moments.strata import sampling_units
from jaxcov.runtime.threads import map_on_cores

_Value = TypeVar("_Value")
GROUPINGS = ("time", "experience", "cohort", "rank")
RECENT_YEARS, _RANK_GROUPS, QUINTILES = 5, 10, 5
# Beyond this many observations, quantiles and ranks come from bins.
MOST_EXACT = 2 * 10**6
_CELLS_IN_A_SLICE = 2**16
_PEOPLE_FOR_DECILES = 100  # of each slice
_OUTLYING = 3  # the deviation over that of the bulk, at which outliers are taken to have set it


@dataclass(frozen=True, eq=False)
class Setting:
    """What every slice must know of the whole. It holds no people, so it may go to a worker."""

    outline: Outline
    variable: int
    by: str | None
    count: float = 0.0  # of observations
    mean: float = 0.0
    deviation: float = 1.0
    levels: Sequence[Spread] = ()  # of y in each wave
    recent: Sequence[Spread] = ()  # of recent earnings in each wave

    @cached_property
    def waves(self) -> Int[np.ndarray, " waves"]:
        return self.outline.waves[:: len(self.outline.variables)].astype(np.int64)

    @property
    def step(self) -> float:
        """By which earnings are moved to find a slope. It also smooths shares and quantiles."""
        return 0.05 * self.deviation

    @property
    def is_exact(self) -> bool:
        return self.outline.n_observations <= MOST_EXACT

    @cached_property
    def entries(self) -> np.ndarray:
        return np.unique(self.outline.strata[:, 1])

    @cached_property
    def labels(self) -> list[Any]:
        """Of the groups."""
        calendar = self.outline.calendar
        if self.by == "experience":
            return list(range(self.waves[-1] - self.entries[0] + 1))
        if self.by == "rank":
            return list(range(1, _RANK_GROUPS + 1))
        if self.by is None or (self.by == "cohort" and self.outline.cohort_labels):
            return list(self.outline.cohort_labels if self.by else ["all"])
        dates = (self.waves if self.by == "time" else self.entries).tolist()
        return dates if calendar.per_year == 1 else [*map(calendar.label, dates)]

    def pairs(self, lag: int) -> tuple[Any, Any]:
        """The earlier and the later of all the waves that are `lag` apart."""
        return pairs_of(self.waves, lag)


def pairs_of(waves: np.ndarray, lag: int) -> tuple[Any, Any]:
    (earlier,) = np.nonzero(np.isin(waves + lag, waves))
    return _as_slice(earlier), _as_slice(np.searchsorted(waves, waves[earlier] + lag))


def _as_slice(positions: np.ndarray) -> Any:
    """A slice copies nothing."""
    unbroken = len(positions) and np.ptp(positions) == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if unbroken else positions


@dataclass(frozen=True, eq=False)
class Sheet:
    """Whole clusters. Waves go down and people across, so that sums over waves are quick."""

    setting: Setting
    histories: Histories
    people: Int[np.ndarray, " people"]
    y: Float[np.ndarray, "waves people"]  # less its mean, with NaN where unobserved
    unmoved: Sheet | None = None  # if `y` was moved: the sheet whose groups stay
    xp: ClassVar[Any] = np  # the families also serve simulated panels, in JAX

    def laid(self, table: np.ndarray) -> np.ndarray:
        """From the shape of the histories to that of `y`."""
        return table[self.people, self.setting.variable :: len(self.histories.variables)].T.copy()

    @cached_property
    def seen(self) -> Bool[np.ndarray, "waves people"]:
        return ~np.isnan(self.y)

    @cached_property
    def filled(self) -> Float[np.ndarray, "waves people"]:
        return np.where(self.seen, self.y, 0)

    @cached_property
    def weight(self) -> Float[np.ndarray, "waves people"] | None:
        return None if self.histories.weight is None else self.laid(self.histories.cell_weights)

    @cached_property
    def experience(self) -> Int[np.ndarray, "waves people"]:
        return self.setting.waves[:, None] - self.histories.entry[self.people]

    @cached_property
    def ranks(self) -> Float[np.ndarray, "waves people"]:
        """Within each wave; meaningless where unobserved."""
        return _ranks(self.setting.levels, self.y)

    @cached_property
    def quintiles(self) -> Float[np.ndarray, "quintiles waves people"]:
        """The probability of being in each, if ties are broken at random. 0 where unobserved."""
        spans = [spread.spans(row) for spread, row in zip(self.setting.levels, self.y, strict=True)]
        low, high = QUINTILES * np.nan_to_num(spans).swapaxes(0, 1)
        number = np.arange(QUINTILES)[:, None, None]
        overlap = np.maximum(np.minimum(high, number + 1) - np.maximum(low, number), 0)
        alone = np.minimum(np.floor(low), QUINTILES - 1) == number
        shares = np.divide(overlap, high - low, out=1.0 * alone, where=high > low)
        return np.where(shares > 1e-9, shares, 0) * self.seen

    @cached_property
    def recent(self) -> Float[np.ndarray, "waves people"]:
        """Of those who are observed: their mean in the years before."""
        back = self.setting.waves[:, None] - self.setting.waves
        within = 1.0 * ((back > 0) & (back <= RECENT_YEARS * self.histories.calendar.per_year))
        count = within @ self.seen * self.seen
        return within @ self.filled / np.where(count > 0, count, np.nan)

    @cached_property
    def group(self) -> Int[np.ndarray, "waves people"]:
        """Negative for none."""
        if self.unmoved:
            return self.unmoved.group
        setting, entry = self.setting, self.histories.entry[self.people]
        group: Any = 0
        if setting.by == "time":
            group = np.arange(len(self.y))[:, None]
        elif setting.by == "experience":
            group = self.experience
        elif setting.by == "cohort":
            cohort = self.histories.cohort
            group = (
                np.searchsorted(setting.entries, entry) if cohort is None else cohort[self.people]
            )
        elif setting.by == "rank":
            tenth = np.minimum(_ranks(setting.recent, self.recent) * _RANK_GROUPS, _RANK_GROUPS - 1)
            group = np.where(np.isnan(self.recent), -1, tenth).astype(np.int64)
        return np.broadcast_to(group, self.y.shape)

    def values(
        self, values: np.ndarray, cell: np.ndarray, weighted_at: Any = slice(None)
    ) -> Values:
        """Those that exist, for a distribution."""
        cell = np.broadcast_to(cell, values.shape)
        used = ~np.isnan(values) & (cell >= 0)
        weight = None if self.weight is None else self.weight[weighted_at][used]
        return Values(values[used], cell[used], weight)


def _ranks(spreads: Sequence[Spread], table: np.ndarray) -> np.ndarray:
    ranks = np.array([spread.ranks(row) for spread, row in zip(spreads, table, strict=True)])
    return np.fmax(ranks, 0, out=ranks)  # a wave with nobody has none


def over_sheets(
    setting: Setting,
    work: Callable[[Sheet], _Value],
    histories: Histories,
    size: int | None = None,
    among: np.ndarray | None = None,
) -> Iterator[_Value]:
    """`work` on each slice of about `size` people, of those marked in `among`."""
    size = size or max(_CELLS_IN_A_SLICE // len(setting.waves), 1)
    unit = sampling_units(histories)
    order = np.argsort(unit, kind="stable")
    order = order if among is None else order[among[order]]
    edges = np.unique(np.searchsorted(unit[order], unit[order[size::size]]))

    def on(people: np.ndarray) -> _Value:
        sheet = Sheet(setting, histories, people, np.empty(0))
        return work(replace(sheet, y=sheet.laid(histories.y) - setting.mean))

    return map_on_cores(on, filter(len, np.split(order, edges)))


def added(amounts: Iterable[_Value]) -> _Value:
    return reduce(add, amounts, None)


def summed(people: People, setting: Setting, work: Callable[[Sheet], _Value], title: str) -> _Value:
    """One pass."""
    return added(people.map(partial(_summed, setting, work), title))


def _summed(setting: Setting, work: Callable[[Sheet], _Value], histories: Histories) -> _Value:
    return added(over_sheets(setting, work, histories))


Series = tuple[Callable[[Sheet], Values], int]  # and its number of cells


def spreads(people: People, setting: Setting, series: Sequence[Series]) -> list[list[Spread]]:
    """For each series, the distribution in each cell, from one pass."""
    if not setting.is_exact:
        tables = added(people.map(partial(_histograms, setting, series), "Distributions"))
        return [[Binned(setting.deviation, row) for row in table] for table in tables]
    blocks = list(people.map(partial(_gathered, setting, series), "Distributions"))
    found: list[list[Spread]] = []
    for number, (_, n_cells) in enumerate(series):
        pieces = zip(*(sheet[number] for block in blocks for sheet in block), strict=True)
        values, cell, weight = (None if p[0] is None else np.concatenate(p) for p in pieces)
        assert values is not None
        assert cell is not None
        order = np.argsort(cell, kind="stable")
        each = np.split(order, np.searchsorted(cell[order], np.arange(1, n_cells)))
        found.append([Exact.of(values[i], None if weight is None else weight[i]) for i in each])
    return found


def _gathered(
    setting: Setting, series: Sequence[Series], histories: Histories
) -> list[list[Values]]:
    return list(over_sheets(setting, lambda sheet: [of(sheet) for of, _ in series], histories))


def _histograms(
    setting: Setting, series: Sequence[Series], histories: Histories
) -> list[np.ndarray]:
    def places(sheet: Sheet) -> list[tuple[np.ndarray, Any]]:
        each = (of(sheet) for of, _ in series)
        return [(v.cell * BINS + bins_of(v.values, setting.deviation), v.weight) for v in each]

    tables = [np.zeros(n_cells * BINS) for _, n_cells in series]
    for found in over_sheets(setting, places, histories):
        for table, (place, weight) in zip(tables, found, strict=True):
            np.add.at(table, place, 1.0 if weight is None else weight)
    return [table.reshape(-1, BINS) for table in tables]


def settled(people: People, variable: int, by: str | None) -> Setting:
    """With all that groups and ranks need."""
    setting = Setting(people.outline, variable, by)
    (count, total, squares), bulks = summed(people, setting, _scale, "The scale of earnings")
    mean = total / count
    deviation = max(squares / count - mean**2, 1e-300) ** 0.5
    # A few huge values must not set the centre and the width of everyone's bins.
    median, spread = np.median(list(bulks), axis=0)
    if 0 < _OUTLYING * spread < deviation:
        mean, deviation = median, spread
    setting = replace(setting, count=count, mean=mean, deviation=deviation)
    kinds = ["y", "recent"][: 1 + (by == "rank")]
    series = [(partial(_by_wave, kind), len(setting.waves)) for kind in kinds]
    levels, *recent = spreads(people, setting, series)
    return replace(setting, levels=levels, recent=recent[0] if recent else ())


def _scale(sheet: Sheet) -> tuple[np.ndarray, set[tuple[float, float]]]:
    """Sums of powers, and the centre and deviation of a normal with the same deciles."""
    y = sheet.filled.ravel()
    sums = np.array([np.count_nonzero(sheet.seen), y.sum(), y @ y])
    some = sheet.y[:, sheet.seen.any(axis=0)][:, :_PEOPLE_FOR_DECILES]
    if not some.size:
        return sums, set()
    low, median, high = np.nanquantile(some, [0.1, 0.5, 0.9])
    return sums, {(median, (high - low) / 2.563)}


def _by_wave(kind: str, sheet: Sheet) -> Values:
    return sheet.values(getattr(sheet, kind), np.arange(len(sheet.y))[:, None])
