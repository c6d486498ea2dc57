"""A panel in which no difference between sums can isolate a few people.

Whatever may be released is a sum over the people of some cohorts and entry periods who were seen at
some dates. Call the people who agree in cohort, entry and pattern of observation a kind. If every
kind has enough people, each such sum is over whole kinds, and so is any difference between sums.
That holds between releases too, because the trim depends only on the panel and the threshold.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError, Notice, option, require_count
from jaxcov.moments.kinds import (
    KindKeys,
    Kinds,
    count_kinds,
    hides_few_exact,
    kind_of_people,
    larger,
)
from jaxcov.moments.patterns import shared_patterns
from jaxcov.moments.strata import positions_by_label, sampling_units, unit_numbers
from jaxcov.moments.views import View, take, with_new_first_stage
from jaxcov.people.histories import Histories, Outline, People

# A loss of more than this share of the observations is a warning, and not just a note.
_COSTLY = 0.1
_PER_CENT_STEP = 5  # to which a released loss is rounded up, so that it counts nobody

KindCounts = Int[np.ndarray, " kinds"]


def protect(people: People, least: int) -> People:
    """Leave out observations until each kind has `least` people.

    With top-coding each needs as many exact values in a wave, or none. One size for all kinds is
    raised until they have, so that nobody is chosen by their own earnings.
    """
    require_count("The suppression count", least, 1)
    if people.outline.delays is not None:
        raise JaxcovError(
            "Suppression groups people by one date of entry, but these variables each have their "
            f"own. Give one {option('experience')} for all, or release only the estimates."
        )
    size = least
    trimmed = _trimmed(people, size)
    while hides_few_exact(trimmed, least):
        size = larger(size)
        trimmed = _trimmed(people, size)
    return people if trimmed is people else with_new_first_stage(trimmed)


def _trimmed(people: People, least: int) -> People:
    """Give kinds of `least` people or more. The first stage is still that of everyone."""
    before = people.outline
    keys, counts = count_kinds(people)
    old = Kinds.of(keys, len(before.waves))
    # A sampling variance needs two atoms of each entry cohort.
    least_entering = 2 * least if least > 1 else 1
    new = old._replace(entry=_merged_entries(old, counts, least_entering, before))
    new = new._replace(seen=_trimmed_patterns(new, counts, least))
    if np.array_equal(new.seen, old.seen) and np.array_equal(new.entry, old.entry):
        return people
    stays = np.asarray(new.seen.any(axis=1))
    if not stays.any():
        raise JaxcovError(
            f"No {least} people of one cohort and entry period were seen in the same period, so "
            f"nothing can be released. Use coarser cohorts, or a lower {option('suppress_below')}."
        )
    n_moved = int(counts[stays & (new.entry != old.entry)].sum())

    waves = before.waves[before.variables.whole_waves(new.seen.any(axis=0))]
    if not before.has_experience:
        new = new._replace(entry=np.full_like(new.entry, before.variables.starts(waves)[0]))
    cohorts = np.unique(new.cohort[stays])
    new = new._replace(cohort=np.searchsorted(cohorts, new.cohort))
    unit_stays = np.zeros(before.n_units, bool)
    for units in people.map(partial(_remaining_units, keys, stays), "Suppressing"):
        unit_stays[units] = True
    after = replace(
        before,
        waves=waves,
        strata=np.unique(np.column_stack([new.cohort, new.entry])[stays], axis=0),
        cohort_labels=tuple(
            label for cohort, label in enumerate(before.cohort_labels) if cohort in cohorts
        ),
        n_people=int(counts[stays].sum()),
        n_units=int(unit_stays.sum()),
        n_observations=int(counts @ new.seen.sum(axis=1)),
        has_reports=before.has_reports or n_moved > 0,
    )
    after = replace(after, notices=(*before.notices, _exact_cost(before, after, n_moved, least)))

    new_unit_number = np.cumsum(unit_stays, dtype=np.int32) - 1
    view = View(people, _Trim(keys, new, new_unit_number, after), after)
    return view.in_memory("Suppression") if isinstance(people, Histories) else view


def _exact_cost(before: Outline, after: Outline, n_moved: int, least: int) -> Notice:
    lost = before.n_observations - after.n_observations
    message = (
        f"So that no difference between sums rests on fewer than {least} people, {lost:,} of "
        f"{before.n_observations:,} observations were left out, and with them "
        f"{before.n_people - after.n_people:,} of {before.n_people:,} people."
    )
    if n_moved:
        message += f" {n_moved:,} were given a neighbouring entry period."
    return Notice("suppressed", message, warning=lost > _COSTLY * before.n_observations)


def per_cent_lost(before: Outline, after: Outline) -> int:
    """Return the share of the observations that were left out, rounded up."""
    lost = before.n_observations - after.n_observations
    return _PER_CENT_STEP * math.ceil(100 // _PER_CENT_STEP * lost / before.n_observations)


def rounded_cost(per_cent: int, least: int) -> Notice:
    """Word a `per_cent_lost`, for a release."""
    share = f"{per_cent - _PER_CENT_STEP}% to {per_cent}%" if per_cent else "none"
    message = (
        f"So that nothing rests on fewer than {least} people, {share} of the observations were "
        "left out."
    )
    is_costly = per_cent > 100 * _COSTLY
    if is_costly:
        message += " These numbers describe the people and periods that remain."
    return Notice("suppressed", message, warning=is_costly)


def notices_for_release(before: Outline, after: Outline, least: int) -> list[Notice]:
    """The data's notices count what was left out, which may be a few people. These do not."""
    withheld = "A warning on the data ({}) is withheld, since it could describe a few people."
    codes = [notice.code for notice in before.notices if notice.warning]
    warnings = [Notice(code, withheld.format(code)) for code in codes]
    return [rounded_cost(per_cent_lost(before, after), least), *warnings]


def _alike(*columns: Int[np.ndarray, " kinds"]) -> list[Int[np.ndarray, " some"]]:
    """List the positions of each distinct row."""
    rows, group = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return positions_by_label(group.ravel(), len(rows))


def _trimmed_patterns(
    kinds: Kinds, counts: KindCounts, least: int
) -> Bool[np.ndarray, "kinds waves"]:
    """Trim the patterns of each cohort and entry period, where merged kinds may share one."""
    kept = np.zeros_like(kinds.seen)
    for own in _alike(kinds.cohort, kinds.entry):
        packed = np.packbits(kinds.seen[own], axis=1)
        _, first, pattern = np.unique(packed, axis=0, return_index=True, return_inverse=True)
        pattern = pattern.ravel()
        people = np.bincount(pattern, counts[own])
        kept[own] = shared_patterns(kinds.seen[own[first]], people, least)[pattern]
    return kept


def _merged_entries(
    kinds: Kinds, counts: KindCounts, least: int, outline: Outline
) -> Int[np.ndarray, " kinds"]:
    """Give neighbouring entry periods with under `least` people their median person's date.

    It is earlier if some of them were seen before that, so that this costs no observation.
    """
    entry = kinds.entry.copy()
    first_seen = outline.variables.starts(outline.waves)[kinds.seen.argmax(axis=1)]
    for own in _alike(kinds.cohort):
        periods, period_of_kind = np.unique(entry[own], return_inverse=True)
        people = np.bincount(period_of_kind, counts[own])
        stand_in = stand_ins(people, least)[period_of_kind]
        np.minimum.at(periods, stand_in, first_seen[own])
        entry[own] = periods[stand_in]
    return entry


def stand_ins(people: Int[np.ndarray, " items"], least: int) -> Int[np.ndarray, " items"]:
    """Split items into runs of at least `least` people, and give each its run's median item."""
    stops = []
    so_far = 0
    for position, count in enumerate(people.tolist()):
        so_far += count
        if so_far >= least:
            stops.append(position + 1)
            so_far = 0
    chosen = np.arange(len(people))
    for run in np.split(np.arange(len(people)), stops[:-1]):  # a remainder joins the last run
        running = np.cumsum(people[run])
        chosen[run] = run[np.searchsorted(running, running[-1] / 2)]
    return chosen


def _remaining_units(
    keys: KindKeys, stays: Bool[np.ndarray, " kinds"], histories: Histories
) -> Int[np.ndarray, " people"]:
    person_stays = stays[kind_of_people(keys, histories)]
    return unit_numbers(histories)[sampling_units(histories)[person_stays]]


@dataclass(frozen=True, eq=False)
class _Trim:
    """Gives the people of each old kind their new one, in any part of the panel."""

    keys: KindKeys
    new: Kinds
    new_unit_number: Int[np.ndarray, " units"]
    after: Outline

    def __call__(self, old: Histories) -> Histories:
        kind = kind_of_people(self.keys, old)
        people = np.flatnonzero(self.new.seen[kind].any(axis=1))
        kind = kind[people]
        kept = take(old, people, self.new.seen[kind])
        waves = old.variables.whole_waves(self.new.seen.any(axis=0))
        reports = kept.experience
        if reports is None and self.after.has_reports:  # so that averages of experience stay exact
            reports = (old.waves - kept.entry[:, None]).astype(float)
        units, cluster = np.unique(sampling_units(old)[people], return_inverse=True)
        return replace(
            kept,
            waves=old.waves[waves],
            y=kept.y[:, waves],
            censored=None if kept.censored is None else kept.censored[:, waves],
            marks={mark: codes[:, waves] for mark, codes in kept.marks.items()},
            entry=self.new.entry[kind],
            experience=None if reports is None else reports[:, waves],
            weight=kept.cell_weights[:, waves] if kept.has_period_weights else kept.weight,
            cluster_labels=None if old.cluster_labels is None else old.cluster_labels[units],
            cohort=None if old.cohort is None else self.new.cohort[kind],
            cohort_labels=self.after.cohort_labels,
            cluster=None if old.cluster is None else cluster,
            notices=self.after.notices,
            units=self.new_unit_number[unit_numbers(old)[units]],
        )
