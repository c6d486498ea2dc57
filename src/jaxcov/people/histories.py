"""The estimation sample as arrays: all that the estimators know of the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.people.entry_bands import TobitStage
from jaxcov.people.variables import Variables
from jaxcov.periods import Calendar

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from jaxcov.models.covariates import Covariate, CovariatePaths

_Value = TypeVar("_Value")

NETTED = ", net of the others"  # ends the name of such a column of a first stage
LEVEL_SAMPLE = 1000  # the people of a block whose mean is near enough to that of all
_ALIGNMENT = 64  # bytes


def blank_table(shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """Make a table of NaN, aligned in memory so that JAX can read it on a CPU with no copy."""
    n_bytes = 8 * math.prod(shape)
    room = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    table = room[first : first + n_bytes].view(np.float64).reshape(shape)
    table.fill(np.nan)
    return table


@dataclass(frozen=True, eq=False, kw_only=True)
class Outline:
    """What holds for all the blocks of a panel. It says nothing of any one person."""

    calendar: Calendar
    waves: Int[np.ndarray, " columns"]  # the period of each column
    variables: Variables
    strata: Int[np.ndarray, "strata 2"]  # the pairs of cohort and entry period that occur, sorted
    cohort_labels: tuple[str, ...]
    n_people: int
    n_units: int  # clusters, or else people
    n_observations: int
    level: float  # near the mean of y
    has_experience: bool
    has_reports: bool  # some reported experience differs from the time since entry
    weighted: bool
    clustered: bool
    controls: str | None  # the first stage's formula
    notices: tuple[Notice, ...]
    n_censored: int = 0  # observations
    # As in `Histories`, for each stratum. With these, a pair in `strata` may occur several times.
    delays: Int[np.ndarray, "strata variables"] | None = None
    covariates: tuple[Covariate, ...] = ()

    def strata_of(
        self,
        cohort: Int[np.ndarray, " people"] | None,
        entry: Int[np.ndarray, " people"],
        delays: Int[np.ndarray, "people variables"] | None = None,
    ) -> Int[np.ndarray, " people"]:
        """Find the position of each of these people's stratum."""
        cohorts, entries = self.strata.T
        span = np.ptp(entries) + 1
        own = span * cohorts + entries
        wanted = entry if cohort is None else span * cohort + entry
        if self.delays is not None and delays is not None:
            # Each variable's delay is one more digit. Ranks keep the numbers small.
            for own_delay, delay in zip(self.delays.T, delays.T, strict=True):
                base = own_delay.max() + 1
                wanted = base * np.searchsorted(own, wanted) + delay
                own = base * np.searchsorted(own, own) + own_delay
        return np.searchsorted(own, wanted)

    def require_exact(self, purpose: str) -> None:
        """Refuse censored values for a `purpose` that would take them as exact."""
        if self.n_censored:
            raise JaxcovError(
                f"{purpose} can't allow for values that are censored at a {option('ceiling')}. "
                f"Covariances can, with {option('method', 'md')}, and so can the model 'abb'."
            )


class People(Protocol):
    """A panel as blocks of whole histories, which need not be in memory together."""

    @property
    def outline(self) -> Outline: ...

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        """Do `work` on each block, in order. It may run in another process, so it must pickle."""

    def in_memory(self, purpose: str) -> Histories:
        """Everyone as one block, or a refusal that names the `purpose`."""


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The least-squares regression whose residuals are `Histories.y`, weighted by person."""

    formula: str  # in words, if each variable has its own
    # One row for each observed entry of `y`, in row-major order. Full column rank.
    design: csr_array
    columns: tuple[str, ...]
    coefficients: Float[np.ndarray, " columns"]
    # The last columns may be net of the others. Each is then this mix of the formula's own.
    recipes: Float[np.ndarray, "columns netted"]
    tobit: TobitStage | None = None  # if some values are censored
    formulas: tuple[str, ...] = ()  # the distinct ones

    @property
    def all_terms(self) -> str:
        """One formula with the terms of all the variables."""
        return " + ".join(self.formulas) or self.formula

    @property
    def terms(self) -> list[str]:
        """The formula's own columns."""
        return [name.removesuffix(NETTED) for name in self.columns]

    @property
    def to_terms(self) -> Float[np.ndarray, "columns columns"]:
        """The matrix from coefficients on `columns` to those on `terms`."""
        size, netted = self.recipes.shape
        return np.hstack([np.eye(size, size - netted), self.recipes])


@dataclass(frozen=True, eq=False)
class Histories:
    """One row a person, sorted by id, and a column a wave and variable: a panel, or a block of one.

    Nobody is empty, and in a whole panel no wave is. A block holds whole clusters. It has its
    panel's waves, cohort labels and first-stage columns, and `experience` if any block has.
    """

    ids: Shaped[np.ndarray, " people"]
    calendar: Calendar
    waves: Int[np.ndarray, " columns"]  # the period of each column, ascending
    y: Float[np.ndarray, "people columns"]  # float64, NaN where unobserved
    entry: Int[np.ndarray, " people"]  # into the labour market; no observation precedes it
    has_experience: bool = False  # if not, everyone enters in the first wave
    # Reported experience in periods, finite wherever `y` is. None if it is always `wave - entry`.
    experience: Float[np.ndarray, "people columns"] | None = None
    cohort: Int[np.ndarray, " people"] | None = None  # positions in `cohort_labels`
    cohort_labels: tuple[str, ...] = ()
    cluster: Int[np.ndarray, " people"] | None = None  # 0, 1, ... without gaps
    cluster_labels: Shaped[np.ndarray, " clusters"] | None = None  # if they came from a table
    # By person, or in the shape of `y`. It is positive wherever there is an observation.
    weight: Float[np.ndarray, "people ..."] | None = None
    first_stage: FirstStage | None = None
    # What was dropped, converted or doubted on the way here. Counts only, never an id or a value,
    # because notices are saved with moments and results.
    notices: tuple[Notice, ...] = ()
    # In a block: the number in the whole panel of each of its clusters, or else of its people.
    units: Int[np.ndarray, " units"] | None = None
    # The codes of further columns, which facts are grouped by. See `marking.py`.
    marks: Mapping[Hashable, Int[np.ndarray, "people columns"]] = field(default_factory=dict)
    variables: Variables = field(default_factory=Variables)
    # Where `y` is only a lower bound: the ceiling, net of any first stage. False where `y` is NaN.
    # In a panel with no censored value, it is None.
    censored: Bool[np.ndarray, "people columns"] | None = None
    # If variables enter at different dates, as relatives do: how long after `entry` each does.
    delays: Int[np.ndarray, "people variables"] | None = None
    covariates: CovariatePaths | None = None  # a path for each person

    @property
    def entries(self) -> Int[np.ndarray, "#people #columns"]:
        """When the variable in each column of `y` enters."""
        if self.delays is None:
            return self.entry[:, None]
        return self.entry[:, None] + np.tile(self.delays, len(self.waves) // len(self.variables))

    @property
    def has_period_weights(self) -> bool:
        return self.weight is not None and self.weight.ndim == 2

    @property
    def cell_weights(self) -> Float[np.ndarray, "people columns"]:
        """The weight of each entry of `y`, which is 1 without weights. It is read-only."""
        weight = np.ones(1) if self.weight is None else self.weight
        return np.broadcast_to(weight.reshape(len(weight), -1), self.y.shape)

    @property
    def n_units(self) -> int:
        """How many clusters there are, or else people."""
        return len(self.y) if self.cluster is None else int(self.cluster.max()) + 1

    def distinct_strata(self) -> Int[np.ndarray, "strata 2+variables"]:
        """The rows of cohort, entry period and any delays that occur, sorted."""
        cohort = np.zeros_like(self.entry) if self.cohort is None else self.cohort
        if self.delays is not None:
            return np.unique(np.column_stack([cohort, self.entry, self.delays]), axis=0)
        first = int(self.entry.min())
        span = int(np.ptp(self.entry)) + 1
        # One number for each pair is far quicker to sort than the pairs.
        numbers = np.unique(np.int64(span) * cohort + self.entry - first)
        cohorts, since_first = np.divmod(numbers, span)
        return np.column_stack([cohorts, since_first + first])

    @cached_property
    def outline(self) -> Outline:
        strata = self.distinct_strata()
        return Outline(
            calendar=self.calendar,
            waves=self.waves,
            variables=self.variables,
            strata=strata[:, :2],
            delays=None if self.delays is None else strata[:, 2:],
            covariates=() if self.covariates is None else self.covariates.definitions,
            cohort_labels=self.cohort_labels,
            n_people=len(self.y),
            n_units=self.n_units,
            n_observations=self.y.size - int(np.count_nonzero(np.isnan(self.y))),
            level=float(np.nanmean(self.y[:LEVEL_SAMPLE])),
            has_experience=self.has_experience,
            has_reports=self.experience is not None,
            weighted=self.weight is not None,
            clustered=self.cluster is not None,
            controls=self.first_stage.formula if self.first_stage else None,
            notices=self.notices,
            n_censored=0 if self.censored is None else int(np.count_nonzero(self.censored)),
        )

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        yield work(self)

    def in_memory(self, purpose: str) -> Histories:
        return self
