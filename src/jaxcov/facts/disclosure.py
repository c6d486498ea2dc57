"""Which facts may leave a data centre.

A fact is released only where each of its `classes` has no people or enough, and passes any rules on
employers and dominance. Further groups are withheld, so that no subtraction gives a failing one.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.facts.blocks import ObservedBlock
from jaxcov.facts.classes import Behind, Classes
from jaxcov.facts.complements import with_complements
from jaxcov.facts.estimating import FactEstimates
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.grouped import sums_by_group
from jaxcov.facts.overlaps import nearly_the_levels
from jaxcov.facts.summarising import map_blocks
from jaxcov.facts.summary import VariableSummary
from jaxcov.moments.passes import total
from jaxcov.moments.release_rules import Contributions, ReleaseRules, weighted_pay
from jaxcov.people.histories import Histories, People

# The columns that are not a row's keys. The last two are only for an output checker.
CHECKS = ["smallest_count", "employers"]
NUMBERS = ["value", "std_error", "n", "lower", "upper", "normal", *CHECKS]
_ROUNDING = 1e-9

ByClass = Bool[np.ndarray, "groups classes"]


class _Counted(NamedTuple):
    n: Int[np.ndarray, "groups classes"]  # people, or clusters
    employers: Float[np.ndarray, "groups classes"]
    exposed: ByClass  # by its own people, whatever other groups have


def withhold(
    people: People,
    summary: VariableSummary,
    found: FactEstimates,
    behind: Mapping[str, Behind],
    rules: ReleaseRules,
) -> FactEstimates:
    """Put NaN for the facts that may not be released, and say what the others rest on."""
    own = [behind[name] for name in found.names]
    parts = [[(each.everyone, [0]), *each.parts] for each in own]
    distinct = list(dict.fromkeys(classes for of_fact in parts for classes, _ in of_fact))
    counted = _count(people, summary, distinct, rules)
    for everyone in dict.fromkeys(each.everyone for each in own if each.spans_dates):
        counted[everyone].exposed[:, 0] |= nearly_the_levels(people, summary, everyone, rules.least)

    hidden: dict[Classes, ByClass] = {}
    values = found.values.copy()
    smallest = np.zeros(values.shape, np.int64)
    employers = np.zeros(values.shape)
    for column, of_fact in enumerate(parts):
        is_withheld = ~summary.is_labelled
        for classes, terms in of_fact:
            if classes not in hidden:
                hidden[classes] = _hidden(classes, counted[classes], is_withheld, summary.shape)
            is_withheld = is_withheld | hidden[classes][:, terms].any(axis=1)
        values[is_withheld, column] = np.nan
        n = np.hstack([counted[classes].n[:, terms] for classes, terms in of_fact])
        smallest[:, column] = np.where(n > 0, n, n[:, :1]).min(axis=1)
        of_classes = [counted[classes].employers[:, terms] for classes, terms in of_fact]
        employers[:, column] = np.hstack(of_classes).min(axis=1)
    checks = {"smallest_count": smallest}
    if rules.employer is not None:
        checks["employers"] = np.nan_to_num(employers, posinf=0).astype(np.int64)
    return found._replace(values=values, checks=checks)


def _count(
    people: People, summary: VariableSummary, distinct: list[Classes], rules: ReleaseRules
) -> dict[Classes, _Counted]:
    counting = FactSet(distinct, summary)
    n_units = sums_by_group(people, counting).n_units
    counted = {}
    for classes, terms in zip(distinct, counting.term_slices, strict=True):
        n = n_units[:, terms]
        exposed = n < rules.least
        if classes.shown != "bands":
            exposed &= n > 0
        employers = np.full(n.shape, np.inf)
        if rules.weighs_contributions:
            employers, fails = _contributions(people, summary, classes, rules)
            exposed |= fails
        counted[classes] = _Counted(n, employers, exposed)
    return counted


def _hidden(
    classes: Classes,
    counted: _Counted,
    withheld: Bool[np.ndarray, " groups"],
    shape: tuple[int, ...],
) -> ByClass:
    """Add complements to the exposed classes. Groups that are `withheld` anyway cost nothing."""
    if classes.shown == "bands":
        return counted.exposed
    n = counted.n.reshape(*shape, -1)
    exposed = counted.exposed.reshape(n.shape)
    hidden = withheld.reshape(shape)
    if classes.shown == "apart":
        # The classes are one more axis of the table. The last, of all the rest, is never shown.
        unshown = hidden[..., None] | (np.arange(classes.n_terms) == classes.n_terms - 1)
        return with_complements(exposed, n, unshown).reshape(counted.n.shape)
    hidden = hidden | exposed.any(axis=-1)
    for term in range(classes.n_terms):
        hidden = with_complements(exposed[..., term], n[..., term], hidden)
    return np.broadcast_to(hidden.reshape(-1, 1), counted.n.shape)


def _contributions(
    people: People, summary: VariableSummary, classes: Classes, rules: ReleaseRules
) -> Contributions:
    """Judge each class by the pay at both its dates."""
    n_buckets = rules.n_buckets(2 * summary.n_groups * classes.n_terms)
    work = partial(_pay_by_bucket, summary, classes, rules, n_buckets)
    found = rules.judge(total(people, work, "Checking employers"))
    return Contributions(found.employers.min(axis=0), np.asarray(found.fails.any(axis=0)))


def _pay_by_bucket(
    summary: VariableSummary,
    classes: Classes,
    rules: ReleaseRules,
    n_buckets: int,
    histories: Histories,
) -> Float[np.ndarray, "ends groups classes buckets"]:
    own_columns = slice(summary.variable, None, len(histories.variables))
    pay = weighted_pay(histories)[:, own_columns]
    buckets = rules.buckets(histories, n_buckets)[:, own_columns]
    table = np.zeros((2, summary.n_groups, classes.n_terms, n_buckets))

    def of_block(block: ObservedBlock) -> list[tuple[np.ndarray, np.ndarray]]:
        terms = classes.terms(block)
        group = np.broadcast_to(block.group_at(terms.dates, terms.later), terms.tables[0].shape)
        found = []
        for end, dates in enumerate(terms.ends):
            own_pay = pay[block.people].T[dates]
            own_bucket = buckets[block.people].T[dates]
            for term, marks in enumerate(terms.tables):
                used = (marks != 0) & (group >= 0)
                place = np.ravel_multi_index(
                    (end, group[used], term, own_bucket[used]), table.shape
                )
                found.append((place, own_pay[used]))
        return found

    for found in map_blocks(summary, of_block, histories):
        for place, amounts in found:
            np.add.at(table.ravel(), place, amounts)
    return table


def whole_matrices(found: FactEstimates) -> FactEstimates:
    """A matrix goes whole or not at all, since its rows and its columns have known sums."""
    is_withheld = (np.isnan(found.values) & (found.n > 0)).any(axis=1, keepdims=True)
    return found._replace(values=np.where(is_withheld, np.nan, found.values))


def distorted(trimmed: pd.DataFrame, whole: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that the trim has moved by more than their standard error."""
    keys = [name for name in trimmed if name not in NUMBERS]
    before = trimmed[keys].merge(whole[[*keys, "value"]], how="left")["value"].to_numpy()
    moved = np.abs(trimmed["value"].to_numpy() - before)
    return ~(moved <= trimmed["std_error"].to_numpy() + _ROUNDING)
