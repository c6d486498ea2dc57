"""What blocks must agree on: waves, cohorts and the numbers of people. Their sum is the panel."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int, Shaped

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.continuity import LATE_STARTS, Arrivals, arrivals, many_start_late
from jaxcov.people.gathering import gathered
from jaxcov.people.histories import LEVEL_SAMPLE, Histories, Outline, People
from jaxcov.people.sample import TableSample
from jaxcov.people.screening import refuse_flat
from jaxcov.people.variables import Variables, uneven_changes
from jaxcov.periods import Calendar
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.blocks import Blocks, Extent, Labels, Ranks, Whole, n_true
from jaxcov.tables.columns import natural

if TYPE_CHECKING:
    from jaxcov.models.covariates import Covariate

_Value = TypeVar("_Value")

_BYTES_AN_ENTRY = 12  # of a sparse design: a value and its column


class _PanelForm(NamedTuple):
    """What is the same in every block."""

    calendar: Calendar
    periods: tuple[int, ...]  # of each column
    variables: Variables
    has_experience: bool
    weighted: bool
    clustered: bool
    controls: str | None
    covariates: tuple[Covariate, ...]


class Census(NamedTuple):
    """What some blocks hold. Those of all blocks add up to the panel's."""

    counts: Int[np.ndarray, " columns"]  # of observations
    extent: Extent  # of y, in each column
    level_sum: float  # the sum of some of y
    level_count: int  # the number of those
    strata: set[
        tuple[str, tuple[int, ...]]
    ]  # a cohort's label, with an entry period and any delays
    n_people: int
    n_units: int  # clusters, or else people
    n_reporting: int  # blocks that have reported experience
    n_censored: int
    n_bytes: int
    arrivals: Arrivals | None  # only with no experience
    form: set[_PanelForm]  # a set, so that it has one member in the sum too


def census_of(sample: TableSample | None) -> Census | None:
    """The census of one block. An empty block has none."""
    if sample is None:
        return None
    block = sample.histories
    observed = sample.observed
    some = block.y[:LEVEL_SAMPLE]
    labels = block.cohort_labels or ("",)
    n_bytes = 2 * block.y.nbytes  # with room for weights or experience
    controls = None
    if block.first_stage is not None:
        n_bytes += _BYTES_AN_ENTRY * block.first_stage.design.nnz
        controls = block.first_stage.formula
    form = _PanelForm(
        calendar=block.calendar,
        periods=tuple(block.waves.tolist()),
        variables=block.variables,
        has_experience=block.has_experience,
        weighted=block.weight is not None,
        clustered=block.cluster is not None,
        controls=controls,
        covariates=() if block.covariates is None else block.covariates.definitions,
    )
    return Census(
        counts=np.count_nonzero(observed, axis=0),
        extent=Extent.of(block.y, axis=0),
        level_sum=np.nansum(some),
        level_count=n_true(~np.isnan(some)),
        strata={
            (labels[cohort], tuple(rest)) for cohort, *rest in block.distinct_strata().tolist()
        },
        n_people=len(block.y),
        n_units=block.n_units,
        n_reporting=int(block.experience is not None),
        n_censored=0 if block.censored is None else n_true(block.censored),
        n_bytes=n_bytes,
        arrivals=None if block.has_experience else arrivals(block.variables.any_in_wave(observed)),
        form={form},
    )


@dataclass(frozen=True, eq=False)
class Samples:
    """Blocks that agree with one outline. They are `People`."""

    blocks: Blocks[TableSample]
    outline: Outline
    n_bytes: int

    @classmethod
    def of(cls, sample: TableSample) -> "Samples":
        """The case of one block, which is in memory already."""
        return cls(Whole(sample), sample.histories.outline, 0)

    @property
    def people(self) -> People:
        """These blocks, or if there is only one, its histories."""
        return self.blocks.block.histories if isinstance(self.blocks, Whole) else self

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        return self.blocks.map(partial(_on_histories, work), title)

    def changed(self, change: Callable[[Histories], Histories]) -> Samples:
        """The same observations, with a cheap change to each block's values."""
        return replace(self, blocks=self.blocks.then(partial(_with_histories, change)))

    def in_memory(self, purpose: str) -> Histories:
        require_memory(
            2 * self.n_bytes,  # the blocks, and the whole that they are copied into
            f"{purpose[:1].upper()}{purpose[1:]} takes the whole panel into memory, which",
            "Use a sample of the people",
        )
        return gathered(list(self.blocks.map(_histories, "Gathering")))


def _histories(sample: TableSample) -> Histories:
    return sample.histories


def _with_histories(change: Callable[[Histories], Histories], sample: TableSample) -> TableSample:
    return replace(sample, histories=change(sample.histories))


def _on_histories(work: Callable[[Histories], _Value], sample: TableSample) -> _Value:
    return work(sample.histories)


def nothing_left(notices: Iterable[Notice]) -> JaxcovError:
    """The refusal of an empty panel, which says where its rows went."""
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
    """Check the panel as a whole, and give all its blocks the same waves, cohorts and notices.

    Each variable must vary by more than `floor` in each wave. A refusal calls it `subject`.
    """
    said = _without_repeats(vetted(notices, accepted))
    if census is None:
        raise nothing_left(said)
    [form] = census.form
    _require_variation(census, form, subject, floor)
    is_observed = form.variables.whole_waves(census.counts > 0)
    waves = np.array(form.periods, np.int64)[is_observed]
    uneven = uneven_changes(form.variables, waves, form.calendar)
    said += [notice for notice in uneven if notice not in said]
    if census.arrivals and "entry_assumed" not in accepted and many_start_late(census.arrivals):
        said.append(LATE_STARTS)
    outline = _outline(census, form, waves, tuple(said))
    numbered = blocks.beside(blocks.ranks(_unit_labels))
    return Samples(numbered.then(partial(_in_line, outline)), outline, census.n_bytes)


def _without_repeats(notices: list[Notice]) -> list[Notice]:
    """Each warning once, though a column with two roles is screened twice.

    The notice of late starts goes, since it is judged anew whenever the sample changes.
    """
    kept: list[Notice] = []
    for notice in notices:
        is_repeat = notice.warning and notice in kept
        if not is_repeat and notice.code != LATE_STARTS.code:
            kept.append(notice)
    return kept


def _require_variation(census: Census, form: _PanelForm, subject: str, floor: float) -> None:
    periods = np.array(form.periods)
    variable_of_column = form.variables.of_columns(np.arange(len(periods)))
    for number, name in enumerate(form.variables.names):
        counts = np.where(variable_of_column == number, census.counts, 0)
        if not counts.any():
            raise JaxcovError(f"No observation of {name!r} is left. Check it, or leave it out.")
        refuse_flat(census.extent, counts, form.calendar, periods, f"{subject} {name!r}", floor)


def _outline(
    census: Census,
    form: _PanelForm,
    waves: Int[np.ndarray, " columns"],
    notices: tuple[Notice, ...],
) -> Outline:
    labels = sorted({label for label, _ in census.strata}, key=natural)
    position = {label: i for i, label in enumerate(labels)}
    strata = np.array([(position[label], *rest) for label, rest in census.strata], np.int64)
    if not form.has_experience:  # everyone enters when the panel starts
        strata[:, 1] = form.variables.starts(waves)[0]
    strata = np.unique(strata, axis=0)
    return Outline(
        calendar=form.calendar,
        waves=waves,
        variables=form.variables,
        strata=strata[:, :2],
        delays=strata[:, 2:] if strata[:, 2:].any() else None,
        covariates=form.covariates,
        cohort_labels=tuple(label for label in labels if label),
        n_people=census.n_people,
        n_units=census.n_units,
        n_observations=int(census.counts.sum()),
        level=float(census.level_sum / census.level_count),
        has_experience=form.has_experience,
        has_reports=bool(census.n_reporting),
        weighted=form.weighted,
        clustered=form.clustered,
        controls=form.controls,
        notices=notices,
        n_censored=census.n_censored,
    )


def _unit_labels(sample: TableSample) -> Labels:
    return sample.histories.ids if sample.clusters is None else sample.clusters


def _in_line(outline: Outline, numbered: tuple[TableSample, Ranks]) -> TableSample:
    """A block with the panel's waves, cohort labels and notices, and its units' numbers in it."""
    sample, units = numbered
    old = sample.histories
    is_used = np.isin(old.waves, outline.waves)

    def in_use(grid: Shaped[np.ndarray, "people all"]) -> Shaped[np.ndarray, "people used"]:
        return grid if is_used.all() else np.ascontiguousarray(grid[:, is_used])

    y = in_use(old.y)
    experience = None
    if old.experience is not None:
        experience = in_use(old.experience)
    elif outline.has_reports:  # another block has reports, so all must
        experience = np.where(np.isnan(y), np.nan, in_use(old.waves - old.entries))
    cohort = None
    if old.cohort is not None:
        position = {label: i for i, label in enumerate(outline.cohort_labels)}
        cohort = np.array([position[label] for label in old.cohort_labels])[old.cohort]
    censored = None
    if old.censored is not None and outline.n_censored:
        censored = in_use(old.censored)
    new = replace(
        old,
        waves=outline.waves,
        y=y,
        entry=old.entry if old.has_experience else np.full(len(y), outline.strata[0, 1]),
        delays=None if outline.delays is None else old.delays,
        experience=experience,
        censored=censored,
        cohort=cohort,
        cohort_labels=outline.cohort_labels,
        notices=outline.notices,
        units=units,
        weight=in_use(old.cell_weights) if old.has_period_weights else old.weight,
        cluster_labels=sample.clusters,
    )
    return TableSample(new, in_use(sample.rows), sample.clusters)
