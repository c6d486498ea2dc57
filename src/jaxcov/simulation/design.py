"""Who is observed when in a simulated panel."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError, Notice, require_choice, require_count
from jaxcov.models.cells import KindTable
from jaxcov.models.covariates import Covariate, CovariatePaths, corners_of
from jaxcov.people.histories import Histories, People
from jaxcov.people.places import PLACES, place_in_spell
from jaxcov.people.variables import Variables
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory

Date = int | str
# In years, or in plain periods. A process has long been stationary by then.
_LONGEST_CAREER = 1000
# A person's pattern, number and place in a block, and the sorting that finds them.
_BYTES_PER_PERSON = 40.0
_BLOCK_SIZES = (8, 32, 128, 512)
# Starting to draw a block takes about as long as drawing this many more people.
_BLOCK_OVERHEAD = 16


class Observed(NamedTuple):
    """The panel's own columns: the model's waves, after any averaging or differencing."""

    waves: Int[np.ndarray, " observed"]
    seen: Bool[np.ndarray, "patterns observed"]
    operator: Float[np.ndarray, "waves observed"]  # from the model's values to the panel's


class PeopleBlocks(NamedTuple):
    """People in blocks of one size and one stratum, each of which has its own random numbers.

    The blocks follow from the design alone, so no draw depends on memory, cores or devices.
    """

    people: Int[np.ndarray, "blocks people"]  # their numbers, and -1 for an empty place
    strata: Int[np.ndarray, " blocks"]
    places: Int[np.ndarray, " present"]  # of the panel's people, along the flattened blocks

    @property
    def size(self) -> int:
        return self.people.shape[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Patterns of observation, in the model's periods, and how many people follow each.

    A pattern may have nobody, so that a model's parameters do not depend on the luck of the draw.
    """

    calendar: Calendar
    waves: Int[np.ndarray, " waves"]  # of each column, as in `Histories`, but always of levels
    seen: Bool[np.ndarray, "patterns waves"]
    count: Int[np.ndarray, " patterns"]
    entry: Int[np.ndarray, " patterns"]
    cohort: Int[np.ndarray, " patterns"]
    cohort_labels: tuple[str, ...] = ()
    weight: Float[np.ndarray, " patterns"] | None = None
    cluster: Int[np.ndarray, " patterns"] | None = None
    ids: Shaped[np.ndarray, " patterns"] | None = None  # if each pattern is one real person
    shuffle: int | None = None  # the seed that deals the patterns to people
    # An observation is the mean of this many periods: of y, or if `total`, of exp(y).
    span: int = 1
    total: bool = False
    notices: tuple[Notice, ...] = ()
    variables: Variables = field(default_factory=Variables)
    # If the panel holds changes: which of them each pattern has, from the second wave on.
    changes: Bool[np.ndarray, "patterns changes"] | None = None
    # As in `Histories`, for each pattern. The delays are in the model's periods.
    delays: Int[np.ndarray, "patterns variables"] | None = None
    covariates: CovariatePaths | None = None

    @property
    def n_people(self) -> int:
        return int(self.count.sum())

    def require_room(self) -> None:
        """Refuse more people than can be listed, even if their earnings come in blocks."""
        job = f"A panel of {self.n_people:,} people"
        require_memory(_BYTES_PER_PERSON * self.n_people, job, "Use fewer")

    @cached_property
    def pattern(self) -> Int[np.ndarray, " people"]:
        """The pattern that each person follows."""
        self.require_room()
        pattern = np.repeat(np.arange(len(self.count), dtype=np.int32), self.count)
        if self.shuffle is not None:
            pattern = np.random.default_rng([self.shuffle, 1]).permutation(pattern)
            pattern = pattern[np.argsort(self.entry[pattern], kind="stable")]
        return pattern

    @cached_property
    def kinds(self) -> tuple[KindTable, Int[np.ndarray, " patterns"] | None]:
        """The distinct pairs of delays and covariates, and which of them each pattern has."""
        table, kind = KindTable.of_delays(self.delays)
        if self.covariates is None:
            return table, kind
        codes = self.covariates.numbered() + (0 if kind is None else kind * len(self.count))
        _, example, kind = np.unique(codes, return_index=True, return_inverse=True)
        delays = None if self.delays is None else self.delays[example]
        return KindTable(delays, replace(self.covariates.take(example), subperiods=self.span)), kind

    def with_places(self, covariates: Iterable[Covariate]) -> "Design":
        """Add those of these covariates that are places in a spell, if it has none yet."""
        places = tuple(each for each in covariates if each.of is None and each.name in PLACES)
        if self.covariates is not None or not places:
            return self
        waves, seen, _ = self.observed
        periods = np.arange(waves[0] - 1, waves[-1] + 1)
        marks = [place_in_spell(each.name, seen, waves, periods) for each in places]
        values = np.stack(marks, axis=-1).astype(float)
        corners = corners_of(values.reshape(-1, len(places)))
        return replace(self, covariates=CovariatePaths(places, int(waves[0]), values, corners))

    @cached_property
    def stratum(self) -> Int[np.ndarray, " patterns"]:
        """Each pattern's stratum, numbered as a `Grid` does: by cohort, entry and kind."""
        _, kind = self.kinds
        keys = [self.cohort, self.entry] if kind is None else [self.cohort, self.entry, kind]
        _, stratum = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
        return stratum.ravel()

    @cached_property
    def reach(self) -> Bool[np.ndarray, "strata waves"]:
        """The waves in which anyone of a stratum may be seen."""
        reach = np.zeros((self.stratum.max() + 1, len(self.waves)), bool)
        np.logical_or.at(reach, self.stratum, self.seen)
        return reach

    @cached_property
    def observed(self) -> Observed:
        """The panel's own columns, who is seen in them, and the matrix that leads to them."""
        n_variables = len(self.variables)
        date_of_wave = self.waves // self.span
        dates = np.unique(date_of_wave).repeat(n_variables)
        variable_of_wave = np.arange(len(self.waves)) % n_variables
        variable_of_date = np.arange(len(dates)) % n_variables
        within = (date_of_wave[:, None] == dates) & (variable_of_wave[:, None] == variable_of_date)
        operator = within / self.span
        seen = self.seen
        if self.span > 1:
            periods_seen = seen @ within.astype(int)
            seen = periods_seen == self.span
        if self.changes is not None:
            dates = dates[n_variables:]
            seen = self.changes
            operator = operator[:, n_variables:] - operator[:, :-n_variables]
        used = self.variables.whole_waves(seen[self.count > 0].any(axis=0))
        if not used.any():
            raise JaxcovError("Nobody is observed for a whole year. Simulate more periods.")
        return Observed(dates[used], seen[:, used], operator[:, used])

    @cached_property
    def present(self) -> Int[np.ndarray, " present"]:
        """The people who are in the panel: all, unless some have no whole year."""
        is_ever_seen = self.observed.seen.any(axis=1)
        return np.flatnonzero(np.take(is_ever_seen, self.pattern))

    @cached_property
    def blocks(self) -> PeopleBlocks:
        """The blocks in which people are drawn.

        Those who are not `present` have a place too, so that a panel of years is made of the
        same quarters as the quarterly panel with that seed.
        """
        strata = self.stratum[self.pattern]
        sizes = np.bincount(strata)
        members = np.split(np.argsort(strata, kind="stable"), sizes.cumsum()[:-1])

        def cost(block_size: int) -> float:
            n_blocks = np.ceil(sizes / block_size).sum()
            return n_blocks * (block_size + _BLOCK_OVERHEAD)

        people = in_rows(members, min(_BLOCK_SIZES, key=cost))
        is_filled = people >= 0
        places = np.zeros(self.n_people, np.int64)
        places[people[is_filled]] = np.flatnonzero(is_filled)
        return PeopleBlocks(people, strata[people[:, 0]], places[self.present])

    def histories(
        self,
        y: Float[np.ndarray, "people observed"],
        rows: Int[np.ndarray, " people"] | slice = slice(None),
    ) -> Histories:
        """Make a panel of the values `y` of these `rows` of `present`.

        What is not seen is set to NaN in `y` itself.
        """
        seen = self.observed.seen
        people = self.present[rows]
        pattern = self.pattern[people]
        y[~seen[pattern]] = np.nan

        cohort = None
        cohort_labels: tuple[str, ...] = ()
        if self.cohort_labels:
            cohorts = np.unique(self.cohort[(self.count > 0) & seen.any(axis=1)])
            cohort = np.searchsorted(cohorts, self.cohort[pattern])
            cohort_labels = tuple(self.cohort_labels[number] for number in cohorts)
        cluster = None
        if self.cluster is not None:
            _, cluster = np.unique(self._clusters(self.cluster)[rows], return_inverse=True)
        notices = self.notices
        lost = self.n_people - len(self.present)
        if lost:
            message = f"Left out {lost:,} simulated people who are never seen for a whole year."
            notices += (Notice("dropped", message, warning=False),)
        return Histories(
            ids=people + 1 if self.ids is None else self.ids[pattern],
            calendar=Calendar(self.calendar.per_year // self.span),
            waves=self.observed.waves,
            y=y,
            entry=self.entry[pattern] // self.span,
            has_experience=True,
            delays=None if self.delays is None else self.delays[pattern] // self.span,
            covariates=self.covariates and self.covariates.take(pattern),
            cohort=cohort,
            cohort_labels=cohort_labels,
            cluster=cluster,
            weight=None if self.weight is None else self.weight[pattern],
            notices=notices,
            variables=self.variables,
        )

    def _clusters(self, real: Int[np.ndarray, " patterns"]) -> Int[np.ndarray, " present"]:
        """Number the clusters. The k-th copy of a real person is in the k-th copy of theirs."""
        first_copy = np.cumsum(self.count) - self.count
        copy = np.arange(self.n_people) - first_copy[self.pattern]
        labels = copy * (real.max() + 1) + real[self.pattern]
        _, clusters = np.unique(labels[self.present], return_inverse=True)
        return clusters

    def annual(self, kind: str) -> "Design":
        """Return the design that observes each whole year's "mean" or "total"."""
        require_choice("kind of annual value", kind, ("mean", "total"))
        if self.changes is not None:
            raise JaxcovError("Annual values are made of levels, but the panel holds changes.")
        if self.covariates is not None or self.delays is not None:
            raise JaxcovError(
                "Covariates, and relatives' dates of entry, have no annual values. Leave that out."
            )
        if self.calendar.per_year == 1:
            raise JaxcovError(
                "The periods are years already. For quarters, give a first period such as 1975Q1."
            )
        return replace(self, span=self.calendar.per_year, total=kind == "total")


def in_rows(members: list[Int[np.ndarray, " people"]], size: int) -> Int[np.ndarray, "rows size"]:
    """Lay each stratum's people in rows of `size`, and fill up its last row with -1."""
    padded = [np.pad(each, (0, -len(each) % size), constant_values=-1) for each in members]
    return np.concatenate(padded).reshape(-1, size)


def cohort_design(
    people: int,
    periods: int,
    *,
    first: Date,
    entry_every: int | None,
    entries: Iterable[Date] | None,
    attrition: float,
    seed: int,
    variables: tuple[str, ...] = ("y",),
) -> Design:
    """Make equal entry cohorts, whose people leave for good with a constant probability."""
    require_count("periods", periods, 1)
    if isinstance(attrition, bool) or not isinstance(attrition, Real) or not 0 <= attrition < 1:
        raise JaxcovError(
            "attrition is the probability each period of leaving, so it must be at least 0 and "
            f"below 1, not {attrition!r}."
        )
    calendar = _calendar_of(first)
    start = calendar.span(first)[0]
    cohorts = _entry_periods(calendar, start, periods, entry_every, entries)
    require_count(f"people, for {len(cohorts):,} entry cohort(s),", people, len(cohorts))
    require_memory(
        len(cohorts) * periods**2 * 32.0, f"A design of {periods:,} periods", "Use fewer periods"
    )
    waves = start + np.arange(periods)
    random = np.random.default_rng([seed, 0])
    # A pattern is a period of entry and a last period.
    entry = []
    last = []
    count = []
    for cohort, size in zip(cohorts, _split_evenly(people, len(cohorts)), strict=True):
        exits = waves[waves >= cohort] if attrition else waves[-1:]
        staying = (1.0 - attrition) ** np.arange(len(exits))
        leaving = -np.diff(staying, append=0)
        entry.append(np.full(len(exits), cohort))
        last.append(exits)
        count.append(random.multinomial(size, leaving))
    entered = np.concatenate(entry)
    left = np.concatenate(last)
    columns = waves.repeat(len(variables))
    return Design(
        calendar=calendar,
        waves=columns,
        seen=(columns >= entered[:, None]) & (columns <= left[:, None]),
        count=np.concatenate(count),
        entry=entered,
        cohort=np.zeros_like(entered),
        shuffle=seed,
        variables=Variables(variables),
    )


def _calendar_of(date: Date) -> Calendar:
    """Tell quarters, as in 1975Q1, and months, as in 1990M1, from plain periods."""
    text = str(date).upper()
    if "Q" in text:
        return Calendar(4)
    if "M" in text:
        return Calendar(12)
    return Calendar(1)


def copied_design(
    panel: People, people: int | None, subperiods: int = 1, latent: bool = False
) -> Design:
    """Copy a real panel's patterns, repeated or thinned evenly if `people` is another number.

    No copy is censored, so a censored panel is refused unless its `latent` earnings are wanted.
    """
    if not latent:
        panel.outline.require_exact("A study on copies of a panel")
    real = panel.in_memory("Copying a panel's pattern")
    size = len(real.y)
    if people is None:
        people = size
    require_count("people", people, 1)

    notices = []
    if real.censored is not None:
        message = "Simulated earnings are the latent ones. Unlike the panel's, none is censored."
        notices.append(Notice("not_censored", message, warning=False))
    if real.experience is not None:
        message = "Simulated experience rises by one each period from entry, unlike the reports."
        notices.append(Notice("dated_experience", message, warning=False))
    weight = real.weight
    if real.has_period_weights:
        weight = real.cell_weights.mean(axis=1, where=~np.isnan(real.y))
        message = "Each simulated person has the mean of the real one's weights."
        notices.append(Notice("mean_weights", message, warning=False))

    n_variables = len(real.variables)
    waves = real.waves[::n_variables]
    seen = ~np.isnan(real.y).reshape(size, -1, n_variables)
    changes = None
    if real.variables.level_waves is not None:
        # The panel holds changes, and each needs the level at its end and the one before.
        levels = np.union1d(waves, real.variables.starts(waves))
        ends = np.zeros((size, len(levels), n_variables), bool)
        ends[:, np.searchsorted(levels, waves)] = seen
        waves = levels
        seen = ends | np.roll(ends, -1, axis=1)
        changes = ends[:, 1:].reshape(size, -1)
    periods = waves.astype(np.int64)[:, None] * subperiods + np.arange(subperiods)
    return Design(
        calendar=Calendar(real.calendar.per_year * subperiods),
        waves=periods.repeat(n_variables),
        seen=np.repeat(seen, subperiods, axis=1).reshape(size, -1),
        variables=real.variables,
        changes=changes,
        count=_split_evenly(people, size),
        entry=real.entry.astype(np.int64) * subperiods,
        cohort=np.zeros(size, np.int64) if real.cohort is None else real.cohort.astype(np.int64),
        cohort_labels=real.cohort_labels,
        delays=None if real.delays is None else real.delays * subperiods,
        covariates=real.covariates,
        weight=weight,
        cluster=real.cluster,
        ids=real.ids if people == size else None,
        span=subperiods,
        notices=tuple(notices),
    )


def _split_evenly(total: int, parts: int) -> Int[np.ndarray, " parts"]:
    """Split `total` into whole numbers, with the remainder spread evenly among them."""
    whole, rest = divmod(int(total), parts)
    return whole + np.diff(np.arange(parts + 1) * rest // parts)


def _entry_periods(
    calendar: Calendar, start: int, periods: int, every: int | None, given: Iterable[Date] | None
) -> list[int]:
    """List the periods in which cohorts enter: those `given`, or one in `every` so many."""
    if given is None:
        step = periods if every is None else every
        require_count("entry_every", step, 1)
        return list(range(start, start + periods, step))
    if every is not None:
        raise JaxcovError("Give either entry_every or a list of entries, not both.")
    dates = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    entries = sorted({calendar.span(date)[0] for date in dates})
    if not entries or entries[-1] >= start + periods:
        last = calendar.label(start + periods - 1)
        raise JaxcovError(f"List one or more entry periods, none after the last period, {last}.")
    if start - entries[0] > _LONGEST_CAREER * calendar.per_year:
        raise JaxcovError(
            f"Entry in {calendar.label(entries[0])} is over {_LONGEST_CAREER:,} years before the "
            f"first period, {calendar.label(start)}. Give later entries."
        )
    return entries
