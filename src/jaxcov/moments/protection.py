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
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.data.histories import Histories, Outline, People
from jaxcov.errors import JaxcovError, Notice, option, require_count
from jaxcov.moments.patterns import shared_patterns
from jaxcov.moments.strata import sampling_units, unit_numbers
from jaxcov.moments.views import View, take, with_new_first_stage

# A loss of more than this share of the observations is a warning, and not just a note.
_COSTLY = 0.1


class Kinds(NamedTuple):
    cohort: Int[np.ndarray, " kinds"]
    entry: Int[np.ndarray, " kinds"]
    seen: Bool[np.ndarray, "kinds waves"]


def protect(people: People, least: int) -> People:
    """Leave out observations until each kind has `least` people. Earnings play no part in it."""
    require_count("The suppression count", least, 1)
    outline = people.outline
    keys, counts = count_kinds(people)
    old = _kinds(keys, len(outline.waves))
    # A sampling variance needs two atoms of each entry cohort.
    new = old._replace(entry=_large_entries(old, counts, 2 * least if least > 1 else 1, outline))
    new = new._replace(seen=_trimmed(new, counts, least))
    if np.array_equal(new.seen, old.seen) and np.array_equal(new.entry, old.entry):
        return people
    stays = np.asarray(new.seen.any(axis=1))
    if not stays.any():
        raise JaxcovError(
            f"No {least} people of one cohort and entry period were seen in the same period, so "
            f"nothing can be released. Use coarser cohorts, or a lower {option('suppress_below')}."
        )
    moved = int(counts[stays & (new.entry != old.entry)].sum())
    waves = outline.waves[outline.variables.whole_waves(new.seen.any(axis=0))]
    if not outline.has_experience:
        new = new._replace(entry=np.full_like(new.entry, outline.variables.starts(waves)[0]))
    cohorts = np.unique(new.cohort[stays])
    new = new._replace(cohort=np.searchsorted(cohorts, new.cohort))
    remains = np.zeros(outline.n_units, bool)
    for units in people.map(partial(_remaining_units, keys, stays), "Suppressing"):
        remains[units] = True
    after = replace(
        outline,
        waves=waves,
        strata=np.unique(np.column_stack([new.cohort, new.entry])[stays], axis=0),
        cohort_labels=outline.cohort_labels and tuple(outline.cohort_labels[c] for c in cohorts),
        n_people=int(counts[stays].sum()),
        n_units=int(remains.sum()),
        n_observations=int(counts @ new.seen.sum(axis=1)),
        has_reports=outline.has_reports or moved > 0,
    )
    after = replace(after, notices=(*outline.notices, _cost(outline, after, moved, least)))
    number = np.cumsum(remains, dtype=np.int32) - 1
    trim = _Trim(keys, new, number, after.cohort_labels, after.has_reports, after.notices)
    view = View(people, trim, after)
    return with_new_first_stage(view.in_memory("") if isinstance(people, Histories) else view)


def _cost(before: Outline, after: Outline, moved: int, least: int) -> Notice:
    lost = before.n_observations - after.n_observations
    message = (
        f"So that no difference between sums rests on fewer than {least} people, {lost:,} of "
        f"{before.n_observations:,} observations were left out, and with them "
        f"{before.n_people - after.n_people:,} of {before.n_people:,} people."
    )
    if moved:
        message += f" {moved:,} were given a neighbouring entry period."
    return Notice("suppressed", message, warning=lost > _COSTLY * before.n_observations)


def per_cent_lost(before: Outline, after: Outline) -> int:
    """Of the observations, rounded up to a multiple of 5, so that it counts nobody."""
    lost = before.n_observations - after.n_observations
    return 5 * math.ceil(20 * lost / before.n_observations)


def rounded_cost(per_cent: int, least: int) -> Notice:
    share = f"{per_cent - 5}% to {per_cent}%" if per_cent else "none"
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
    warnings = [Notice(n.code, withheld.format(n.code)) for n in before.notices if n.warning]
    return [rounded_cost(per_cent_lost(before, after), least), *warnings]


def kind_keys(histories: Histories) -> np.ndarray:
    """Each person's kind, as bytes."""
    cohort = np.zeros_like(histories.entry) if histories.cohort is None else histories.cohort
    stratum = np.column_stack([cohort, histories.entry]).astype(">i4").view(np.uint8)
    rows = np.hstack([stratum, np.packbits(~np.isnan(histories.y), axis=1)])
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1]}").ravel()


def _kinds(keys: np.ndarray, n_waves: int) -> Kinds:
    rows = keys.view(np.uint8).reshape(len(keys), -1)
    cohort, entry = rows[:, :8].copy().view(">i4").astype(np.int64).T
    return Kinds(cohort, entry, np.unpackbits(rows[:, 8:], axis=1, count=n_waves) > 0)


def _kinds_in(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(kind_keys(histories), return_counts=True)


def count_kinds(people: People) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys of the kinds, and how many people are of each."""
    keys, counts = map(np.concatenate, zip(*people.map(_kinds_in, "Suppressing"), strict=True))
    keys, kind = np.unique(keys, return_inverse=True)
    return keys, np.bincount(kind, counts).astype(np.int64)


def _groups(*columns: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct row."""
    group = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _trimmed(kinds: Kinds, counts: np.ndarray, least: int) -> np.ndarray:
    kept = np.zeros_like(kinds.seen)
    for own in _groups(kinds.cohort, kinds.entry):
        packed = np.packbits(kinds.seen[own], axis=1)
        _, first, pattern = np.unique(packed, axis=0, return_index=True, return_inverse=True)
        people = np.bincount(pattern.ravel(), counts[own])
        kept[own] = shared_patterns(kinds.seen[own[first]], people, least)[pattern.ravel()]
    return kept


def _large_entries(kinds: Kinds, counts: np.ndarray, least: int, outline: Outline) -> np.ndarray:
    """Neighbouring entry periods with under `least` people take their median person's date.

    It is earlier if some of them were seen before that, so that this costs no observation.
    """
    entry = kinds.entry.copy()
    first_seen = outline.variables.starts(outline.waves)[kinds.seen.argmax(axis=1)]
    for own in _groups(kinds.cohort):
        periods, which = np.unique(entry[own], return_inverse=True)
        run = stand_ins(np.bincount(which, counts[own]), least)[which]
        np.minimum.at(periods, run, first_seen[own])
        entry[own] = periods[run]
    return entry


def stand_ins(people: np.ndarray, least: int) -> np.ndarray:
    """Split into runs of at least `least` people, and give each item its run's median one."""
    stops, so_far = [], 0
    for position, count in enumerate(people.tolist()):
        so_far += count
        if so_far >= least:
            stops.append(position + 1)
            so_far = 0
    chosen = np.arange(len(people))
    for run in np.split(chosen.copy(), stops[:-1]):  # a remainder joins the last run
        running = np.cumsum(people[run])
        chosen[run] = run[np.searchsorted(running, running[-1] / 2)]
    return chosen


def _remaining_units(keys: np.ndarray, stays: np.ndarray, histories: Histories) -> np.ndarray:
    people = stays[np.searchsorted(keys, kind_keys(histories))]
    return unit_numbers(histories)[sampling_units(histories)[people]]


@dataclass(frozen=True, eq=False)
class _Trim:
    """Gives the people of each old kind their new one."""

    keys: np.ndarray
    new: Kinds
    unit_number: np.ndarray
    cohort_labels: tuple[str, ...]
    has_reports: bool
    notices: tuple[Notice, ...]

    def __call__(self, old: Histories) -> Histories:
        kind = np.searchsorted(self.keys, kind_keys(old))
        waves = old.variables.whole_waves(self.new.seen.any(axis=0))
        people = np.flatnonzero(self.new.seen[kind].any(axis=1))
        kind = kind[people]
        kept = take(old, people, self.new.seen[kind])
        reports = kept.experience
        if reports is None and self.has_reports:  # so that averages of experience stay exact
            reports = (old.waves - kept.entry[:, None]).astype(float)
        units, cluster = np.unique(sampling_units(old)[people], return_inverse=True)
        return replace(
            kept,
            waves=old.waves[waves],
            y=kept.y[:, waves],
            entry=self.new.entry[kind],
            experience=None if reports is None else reports[:, waves],
            weight=kept.cell_weights[:, waves] if kept.has_period_weights else kept.weight,
            cluster_labels=None if old.cluster_labels is None else old.cluster_labels[units],
            cohort=None if old.cohort is None else self.new.cohort[kind],
            cohort_labels=self.cohort_labels,
            cluster=None if old.cluster is None else cluster,
            notices=self.notices,
            units=self.unit_number[unit_numbers(old)[units]],
        )
