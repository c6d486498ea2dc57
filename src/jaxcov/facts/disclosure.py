"""Which facts may leave a data centre.

A fact sorts its observations into classes: all in one for a variance, stayers and leavers for
retention, the tails and the rest for a ratio of quantiles. It is released only where each class has
no people, or enough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcov.facts.attrition import EarningsGaps, Leavers, Retention
from jaxcov.facts.blocks import EarningsBlock, Terms
from jaxcov.facts.fact_set import FactEstimates, FactSet
from jaxcov.facts.families import SHARES, WITHIN, Changes, FactsByName, Family, FamilyTotals
from jaxcov.moments.statistic import total_sums
from jaxcov.people.histories import People

Marks = Sequence[Bool[np.ndarray, "dates people"]]
NUMBERS = ["value", "std_error", "n", "lower", "upper"]  # the columns that are not a row's keys
_ROUNDING = 1e-9


def releasable(
    counts: Int[np.ndarray, "groups classes"], least: int
) -> Bool[np.ndarray, " groups"]:
    """Mark the groups that may be shown.

    The pooled fact less the groups shown gives the sum of the others, so that must pass too.
    """
    shown = ~_has_few(counts, least)
    for group in np.argsort(counts.sum(axis=1), kind="stable"):
        # One person may be in several groups, so their largest count is all that is certain.
        if not _has_few(counts[~shown].max(axis=0, initial=0), least):
            break
        shown[group] = False
    return shown


def _has_few(counts: Int[np.ndarray, "*groups classes"], least: int) -> Bool[np.ndarray, "*groups"]:
    return np.asarray(((counts > 0) & (counts < least)).any(axis=-1))


def withhold(people: People, facts: FactSet, found: FactEstimates, least: int) -> FactEstimates:
    """Put NaN for the facts that may not be released."""
    classes_of: dict[str, _ObservationClasses] = {}
    for family in facts.families:
        classes_of |= _classes(family)
    distinct = list(dict.fromkeys(classes_of.values()))
    counts = {}
    if distinct:
        counting = replace(facts, families=distinct)
        n_units = total_sums(people, counting).n_units
        for classes, terms in zip(distinct, counting.term_slices, strict=True):
            counts[classes] = n_units[:, terms]

    values = found.values.copy()
    for column, name in enumerate(found.names):
        behind = counts[classes_of[name]] if name in classes_of else found.n[:, [column]]
        values[~releasable(behind, least), column] = np.nan
    return found._replace(values=values)


def withhold_matrices(
    people: People, transitions: FactSet, found: FactEstimates, least: int
) -> FactEstimates:
    """A matrix goes whole or not at all, since its rows and its columns have known sums."""
    shown = releasable(total_sums(people, transitions).n_units, least)
    return found._replace(values=np.where(shown[:, None], found.values, np.nan))


@dataclass(frozen=True, eq=False)
class _ObservationClasses:
    """A family that only counts. Its terms mark the classes of another family's observations."""

    family: Family
    sort: Callable[[Marks], Marks]  # from that family's tables
    n_terms: int

    def terms(self, block: EarningsBlock) -> Terms:
        terms = self.family.terms(block)
        return terms._replace(tables=self.sort(terms.tables))

    def finish(self, totals: FamilyTotals) -> FactsByName:
        return {}


def _classes(family: Family) -> dict[str, _ObservationClasses]:
    """Return the classes of those of a family's facts that have more than one."""
    match family:
        case Changes(lag=lag):
            sizes = _ObservationClasses(family, _sizes_of_change, len(WITHIN) + 1)
            classes = {f"within_{bound}[{lag}]": sizes for bound in WITHIN}
            classes[f"kelley_change[{lag}]"] = _ObservationClasses(family, partial(_tails, 0.1), 3)
            classes[f"crow_change[{lag}]"] = _ObservationClasses(family, partial(_tails, 0.025), 3)
            return classes
        case Retention():
            return {"retention": _ObservationClasses(family, _with_and_without, 2)}
        case EarningsGaps():
            return {family.name: _ObservationClasses(family, _with_and_without, 2)}
        case Leavers():
            both = _ObservationClasses(family, _leavers_and_stayers, 2)
            return {"leaver_rank": both, "leaver_spread": both}
    return {}


def _with_and_without(tables: Marks) -> Marks:
    everyone, those = tables
    return [those, everyone & ~those]


def _leavers_and_stayers(tables: Marks) -> Marks:
    leaves, _, _, stays, _, _ = tables
    return [leaves, stays]


def _sizes_of_change(tables: Marks) -> Marks:
    """Mark the bands between the bounds, whose shares follow from the facts by subtraction."""
    nested = [*tables[Changes.WITHIN_TERMS], tables[0]]
    bands = [wide & ~narrow for narrow, wide in pairwise(nested)]
    return [nested[0], *bands]


def _tails(share: float, tables: Marks) -> Marks:
    at_most = dict(zip(SHARES.round(3), tables[Changes.QUANTILE_TERMS], strict=True))
    seen = tables[0]
    return [seen, at_most[share], seen & ~at_most[round(1 - share, 3)]]


def distorted(trimmed: pd.DataFrame, whole: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that the trim has moved by more than their standard error."""
    keys = [name for name in trimmed if name not in NUMBERS]
    before = trimmed[keys].merge(whole[[*keys, "value"]], how="left")["value"].to_numpy()
    moved = np.abs(trimmed["value"].to_numpy() - before)
    return ~(moved <= trimmed["std_error"].to_numpy() + _ROUNDING)
