"""Runs of neighbouring entry periods, each with people enough for a Tobit model at every date."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A Tobit model on n people has a bias of order 1 / n, which no averaging over bands removes. With
# this many times the root of the panel's size in each, it stays well below a standard error.
_PEOPLE_PER_ROOT = 10
_MOST_BANDS = 40  # about; each has tables by date and date
_ENTRY_BITS = 32


def stratum_keys(
    cohort: Int[np.ndarray, " people"] | None, entry: Int[np.ndarray, " people"]
) -> Int[np.ndarray, " people"]:
    """One number for each pair of a cohort and an entry period, which sorts as the pairs do."""
    if cohort is None:
        return entry.astype(np.int64)
    return (cohort.astype(np.int64) << _ENTRY_BITS) + entry


@dataclass(frozen=True, eq=False)
class EntryBands:
    """A band holds one cohort's people, unless cohorts are too small to stand alone."""

    first_keys: Int[np.ndarray, " bands"]  # of each band's first stratum

    @classmethod
    def of(cls, counts: Mapping[tuple[int, int], int]) -> EntryBands:
        """Make bands from the number of people of each cohort and entry period."""
        strata = sorted(counts)
        cohort, entry = np.array(strata).T
        people = np.array([counts[stratum] for stratum in strata])
        size = max(_PEOPLE_PER_ROOT * np.sqrt(people.sum()), people.sum() / _MOST_BANDS)

        # A large cohort is a run of its own, and neighbouring small ones make a run together.
        is_large = np.bincount(cohort, people)[cohort] >= size / 2
        starts_run = (np.diff(cohort) != 0) & (is_large[1:] | is_large[:-1])
        edges = np.flatnonzero(starts_run) + 1
        firsts = []
        for run in np.split(np.arange(len(strata)), edges):
            n_bands = max(people[run].sum() // size, 1)
            midpoints = people[run].cumsum() - people[run] / 2
            band = np.floor(n_bands * midpoints / people[run].sum())
            firsts.append(run[np.unique(band, return_index=True)[1]])
        return cls(stratum_keys(cohort, entry)[np.concatenate(firsts)])

    def __len__(self) -> int:
        return len(self.first_keys)

    def of_people(
        self, cohort: Int[np.ndarray, " people"] | None, entry: Int[np.ndarray, " people"]
    ) -> Int[np.ndarray, " people"]:
        return np.searchsorted(self.first_keys, stratum_keys(cohort, entry), side="right") - 1


class Marginals(NamedTuple):
    """The normal distribution of latent earnings in each cell: a band's people in one column."""

    bands: EntryBands
    mean: Float[np.ndarray, "bands columns"]
    std: Float[np.ndarray, "bands columns"]


class TobitStage(NamedTuple):
    """What a first stage imputes its censored values from, and how it depends on that."""

    marginals: Marginals
    # The effect on X'We of each cell's two scores, by way of its mean and its deviation.
    feedback: Float[csr_array, "2*cells controls"]
