"""What blocks must agree on: waves, cohorts and the numbers of people. Their sum is the panel."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxcov.data.blocks import Blocks, Extent, Whole
from jaxcov.data.columns import natural
from jaxcov.data.continuity import LATE_STARTS, arrivals, many_start_late
from jaxcov.data.gathering import gathered
from jaxcov.data.histories import Histories, Outline, People
from jaxcov.data.sample import TableSample
from jaxcov.data.screening import refuse_flat
from jaxcov.data.variables import uneven_changes
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.runtime.memory import require_memory

_Value = TypeVar("_Value")


class Census(NamedTuple):
    counts: np.ndarray  # of observations, by wave
    extent: Extent  # of y, by wave
    level: np.ndarray  # the sum and the number of some of y
    strata: set[tuple[str, int]]  # cohort label and entry
    n_people: int
    n_units: int
    n_reporting: int  # blocks that have reported experience
    n_bytes: int
    arrivals: tuple[np.ndarray, int, int] | None  # only with no experience
    # The same in every block: the calendar, waves, variables, controls and kinds of column.
    common: set[tuple]


def census_of(sample: TableSample | None) -> Census | None:
    if sample is None:
        return None
    block, stage = sample.histories, sample.histories.first_stage
    cohort = np.zeros_like(block.entry) if block.cohort is None else block.cohort
    first, span = int(block.entry.min()), int(np.ptp(block.entry)) + 1
    pairs = np.unique(np.int64(span) * cohort + block.entry - first).tolist()
    labels, some = block.cohort_labels or ("",), block.y[:1000]
    observed = sample.observed
    flags = (
        block.variables,
        block.has_experience,
        block.weight is not None,
        block.cluster is not None,
    )
    return Census(
        counts=np.count_nonzero(observed, axis=0),
        extent=Extent.of(block.y, axis=0),
        level=np.array([np.nansum(some), np.count_nonzero(some == some)]),
        strata={(labels[pair // span], pair % span + first) for pair in pairs},
        n_people=len(block.y),
        n_units=len(block.y) if block.cluster is None else int(block.cluster.max()) + 1,
        n_reporting=block.experience is not None,
        n_bytes=2 * block.y.nbytes + (12 * stage.design.nnz if stage else 0),
        arrivals=None if block.has_experience else arrivals(block.variables.any_in_wave(observed)),
        common={(block.calendar, tuple(block.waves.tolist()), *flags, stage and stage.formula)},
    )


@dataclass(frozen=True, eq=False)
class Samples:
    """Blocks that agree. They are `People`."""

    blocks: Blocks[TableSample]
    outline: Outline
    n_bytes: int

    @classmethod
    def of(cls, sample: TableSample) -> "Samples":
        return cls(Whole(sample), sample.histories.outline, 0)

    @property
    def people(self) -> People:
        return self.blocks.block.histories if isinstance(self.blocks, Whole) else self

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        return self.blocks.map(partial(_on_histories, work), title)

    def in_memory(self, purpose: str) -> Histories:
        require_memory(
            2 * self.n_bytes,
            f"{purpose[:1].upper()}{purpose[1:]} takes the whole panel into memory, which",
            "Use a sample of the people",
        )
        return gathered(list(self.blocks.map(_histories, "Gathering")))


def _histories(sample: TableSample) -> Histories:
    return sample.histories


def _on_histories(work: Callable[[Histories], _Value], sample: TableSample) -> _Value:
    return work(sample.histories)


def nothing_left(notices: Iterable[Notice]) -> JaxcovError:
    reasons = " ".join(notice.message for notice in notices if notice.code == "dropped")
    return JaxcovError(f"No observation is left. {reasons} Check the columns named.")


def settle(
    blocks: Blocks[TableSample],
    census: Census | None,
    notices: Sequence[Notice],
    accepted: Collection[str],
    subject: str = "Column",
    floor: float = 0.0,
) -> Samples:
    """Bring the blocks into line. Each variable must vary by more than `floor` in each wave."""
    notices = [n for n in vetted(notices, accepted) if n.code != LATE_STARTS.code]
    # A column with two roles is screened twice.
    notices = tuple(n for i, n in enumerate(notices) if not (n.warning and n in notices[:i]))
    if census is None:
        raise nothing_left(notices)
    [(calendar, periods, variables, has_experience, weighted, clustered, controls)] = census.common
    for number, name in enumerate(variables.names):
        own = census.counts * (variables.of_columns(np.arange(len(periods))) == number)
        if not own.any():
            raise JaxcovError(f"No observation of {name!r} is left. Check it, or leave it out.")
        refuse_flat(census.extent, own, calendar, np.array(periods), f"{subject} {name!r}", floor)
    waves = np.array(periods, np.int64)[variables.whole_waves(census.counts > 0)]
    notices += tuple(n for n in uneven_changes(variables, waves, calendar) if n not in notices)
    if census.arrivals and "entry_assumed" not in accepted and many_start_late(*census.arrivals):
        notices += (LATE_STARTS,)
    start = variables.starts(waves)[0]
    labels = sorted({label for label, _ in census.strata}, key=natural)
    position = {label: i for i, label in enumerate(labels)}
    strata = [(position[c], entry if has_experience else start) for c, entry in census.strata]
    outline = Outline(
        calendar=calendar,
        waves=waves,
        variables=variables,
        strata=np.unique(np.array(strata, np.int64), axis=0),
        cohort_labels=tuple(filter(None, labels)),
        n_people=census.n_people,
        n_units=census.n_units,
        n_observations=int(census.counts.sum()),
        level=float(census.level[0] / census.level[1]),
        has_experience=has_experience,
        has_reports=bool(census.n_reporting),
        weighted=weighted,
        clustered=clustered,
        controls=controls,
        notices=notices,
    )
    numbered = blocks.beside(blocks.ranks(_unit_labels))
    return Samples(numbered.then(partial(_in_line, outline)), outline, census.n_bytes)


def _unit_labels(sample: TableSample) -> np.ndarray:
    return sample.histories.ids if sample.clusters is None else sample.clusters


def _in_line(outline: Outline, numbered: tuple[TableSample, np.ndarray | None]) -> TableSample:
    sample, units = numbered
    old, used = sample.histories, np.isin(sample.histories.waves, outline.waves)

    def cells(grid: np.ndarray) -> np.ndarray:
        return grid if used.all() else np.ascontiguousarray(grid[:, used])

    y, experience, cohort = cells(old.y), None, None
    if old.experience is not None:
        experience = cells(old.experience)
    elif outline.has_reports:
        experience = np.where(np.isnan(y), np.nan, outline.waves - old.entry[:, None])
    if old.cohort is not None:
        position = {label: i for i, label in enumerate(outline.cohort_labels)}
        cohort = np.array([position[label] for label in old.cohort_labels])[old.cohort]
    new = replace(
        old,
        waves=outline.waves,
        y=y,
        entry=old.entry if old.has_experience else np.full(len(y), outline.strata[0, 1]),
        experience=experience,
        cohort=cohort,
        cohort_labels=outline.cohort_labels,
        notices=outline.notices,
        units=units,
        weight=cells(old.cell_weights) if old.has_period_weights else old.weight,
        cluster_labels=sample.clusters,
    )
    return TableSample(new, cells(sample.rows), sample.clusters)
