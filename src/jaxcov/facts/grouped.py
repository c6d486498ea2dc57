"""Facts in many groups, and their standard errors.

Few people are in any one group, so a table of groups by people would be nearly empty. Terms and
influences are kept only for the pairs of a group and a sampling unit that occur, and the work
grows with the observations, however many groups there are.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.facts.blocks import ObservedBlock, Terms
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.summarising import map_blocks
from jaxcov.moments.first_stage import normal_equations, solve_on_host, unit_scores
from jaxcov.moments.panel_variance import InfluencePowers
from jaxcov.moments.passes import add_all, total
from jaxcov.moments.smooth import TermSums, share_for_jacobian
from jaxcov.moments.strata import design_rows, sampling_units, unit_numbers
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.memory import require_memory

MOST_GROUPS = 2**16  # NumPy sorts such small numbers in linear time
# Observations of each group, on average, in the subsample for the first stage's Jacobian.
_LEAST_FOR_JACOBIAN = 300
_COPIES_IN_FLIGHT = 10  # of the Jacobian, or of a table like it, over all threads

FamilyJacobian = Float[np.ndarray, "groups facts terms"]
ByControl = Float[np.ndarray, "groups controls facts"]


class GroupRows(NamedTuple):
    """Some sums, with a row for each group and owner that has any. Rows are in order of group."""

    sums: Float[np.ndarray, "k rows"]
    group: Int[np.ndarray, " rows"]
    owner: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, block: ObservedBlock, terms: Terms, owner: Int[np.ndarray, " people"]) -> GroupRows:
        """Add up weighted terms. The people of one `owner` must stand together."""
        used = reduce(np.logical_or, terms.tables, np.zeros((), bool))
        groups = np.broadcast_to(block.group_at(terms.dates, terms.later), used.shape)
        person, date = np.nonzero((used & (groups >= 0)).T)
        order = np.argsort(groups[date, person].astype(np.uint16), kind="stable")
        person = person[order]
        date = date[order]
        cell = date * len(owner) + person
        sums = np.array([table.ravel()[cell] for table in terms.tables], float)
        if terms.weight is not None:
            sums *= terms.weight[date, person]
        group = groups[date, person]
        owners = owner[person]
        starts_a_row = np.diff(group, prepend=-1) | np.diff(owners, prepend=-1)
        if starts_a_row.all():
            return cls(sums, group, owners)
        (firsts,) = np.nonzero(starts_a_row)
        return cls(np.add.reduceat(sums, firsts, axis=1), group[firsts], owners[firsts])

    def by_group(self, table: np.ndarray, n_groups: int) -> Float[np.ndarray, "groups k"]:
        """Add up a table that has these rows."""
        totals = np.zeros((n_groups, len(table)))
        (firsts,) = np.nonzero(np.diff(self.group, prepend=-1))
        totals[self.group[firsts]] = np.add.reduceat(table, firsts, axis=1, dtype=float).T
        return totals

    def influence(self, jacobian: FamilyJacobian) -> GroupRows:
        """Turn the terms into their effects on the facts. Most facts depend on few terms."""
        psi = np.zeros((jacobian.shape[1], len(self.group)))
        for fact, term in np.argwhere(jacobian.any(axis=0)):
            psi[fact] += jacobian[:, fact, term][self.group] * self.sums[term]
        return self._replace(sums=psi)

    def products(self, by_owner: scipy.sparse.csr_array, n_groups: int) -> ByControl:
        """Add up, within groups, each of the sums times the owner's row of a matrix."""
        rows = by_owner[self.owner]
        n_controls = rows.shape[1]
        columns = rows.indices + (n_controls * self.group).repeat(np.diff(rows.indptr))
        shape = (len(self.group), n_groups * n_controls)
        apart = scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape)
        return (apart.T @ self.sums.T).reshape(n_groups, n_controls, -1)


def _by_unit(block: ObservedBlock, terms: Terms) -> GroupRows:
    return GroupRows.of(block, terms, block.people if block.unit is None else block.unit)


def sums_by_group(people: People, facts: FactSet) -> TermSums:
    """Take the totals of every term in every group, and count the units behind each."""
    totals, n_units = total(people, partial(_sums_of_part, facts), facts.title)
    return TermSums(totals, n_units.astype(np.int64))


def _sums_of_part(facts: FactSet, histories: Histories) -> Float[np.ndarray, "2 groups terms"]:
    summary = facts.known_summary

    def of_block(block: ObservedBlock) -> np.ndarray:
        sums = np.zeros((2, summary.n_groups, facts.term_slices[-1].stop))
        for family, own in zip(facts.families, facts.term_slices, strict=True):
            rows = _by_unit(block, family.terms(block))
            sums[0, :, own] = rows.by_group(rows.sums, summary.n_groups)
            sums[1, :, own] = rows.by_group(rows.sums != 0, summary.n_groups)
        return sums

    return add_all(map_blocks(summary, of_block, histories))


class _InfluenceSums(NamedTuple):
    powers: Float[np.ndarray, "3 groups facts"]
    # With a first stage: the sums of influence times score, and of the scores' own products.
    with_scores: ByControl | None
    of_scores: Float[np.ndarray, "controls controls"] | None


def variances_by_group(
    people: People, facts: FactSet, sums: TermSums
) -> tuple[Float[np.ndarray, "groups facts"], InfluencePowers]:
    """Return the sampling variance of each fact in each group.

    With a first stage, a unit's influence is `psi + r's`, where `s` is its score in the regression
    and `r = (X'WX)^-1 J'`, as in `FirstStageCorrection`. That is not 0 outside the unit's groups,
    so the square is multiplied out: `sum psi^2 + 2 r' sum s psi + r' (sum s s') r`.
    """
    jacobians = facts.family_jacobians(sums.totals)
    gram = None
    if people.outline.controls:
        gram = total(people, normal_equations, "Allowing for the first stage").gram
        size = len(sums.totals) * len(facts.names)
        require_memory(
            8.0 * _COPIES_IN_FLIGHT * size * len(gram),
            f"Allowing for {len(gram):,} controls in the standard errors of {size:,} facts",
            "Use fewer facts, groups or controls",
        )
    found = total(people, partial(_influence_of_part, facts, jacobians), "Standard errors")
    powers = InfluencePowers(*found.powers)
    if gram is None:
        return powers.second, powers

    assert found.with_scores is not None
    by_coefficients = _first_stage_jacobian(people, facts, jacobians).swapaxes(0, 1)
    response = solve_on_host(gram, by_coefficients.reshape(len(gram), -1))
    with_scores = found.with_scores.swapaxes(0, 1).reshape(response.shape)
    further = (response * (2 * with_scores + found.of_scores @ response)).sum(axis=0)
    # A mean that the first stage sets to 0 has no variance, but for rounding.
    return np.maximum(powers.second + further.reshape(powers.second.shape), 0), powers


def _influence_of_part(
    facts: FactSet, jacobians: list[FamilyJacobian], histories: Histories
) -> _InfluenceSums:
    summary = facts.known_summary
    n_groups = summary.n_groups
    scores = None if histories.first_stage is None else unit_scores(histories)

    def of_block(block: ObservedBlock) -> _InfluenceSums:
        powers = []
        products = []
        for family, jacobian in zip(facts.families, jacobians, strict=True):
            rows = _by_unit(block, family.terms(block)).influence(jacobian)
            squared = rows.sums * rows.sums
            tables = (squared, squared * rows.sums, squared * squared)
            powers.append([rows.by_group(table, n_groups) for table in tables])
            if scores is not None:
                products.append(rows.products(scores, n_groups))
        with_scores = np.concatenate(products, axis=-1) if products else None
        return _InfluenceSums(np.concatenate(powers, axis=-1), with_scores, None)

    sums = add_all(map_blocks(summary, of_block, histories))
    return sums if scores is None else sums._replace(of_scores=(scores.T @ scores).toarray())


def _first_stage_jacobian(
    people: People, facts: FactSet, jacobians: list[FamilyJacobian]
) -> ByControl:
    """Differentiate the facts by the first stage's coefficients, on one unit in every few."""
    summary = facts.known_summary
    leaves_enough = summary.n_observations // (_LEAST_FOR_JACOBIAN * summary.n_groups)
    every = max(min(share_for_jacobian(people), leaves_enough), 1)
    work = partial(_by_coefficients, facts, jacobians, every)
    return every * total(people, work, "Allowing for the first stage")


def _by_coefficients(
    facts: FactSet, jacobians: list[FamilyJacobian], every: int, histories: Histories
) -> ByControl:
    """Move y in each wave by a wide step, as `FactSet.derivatives` does."""
    assert histories.first_stage is not None
    summary = facts.known_summary
    design = histories.first_stage.design
    design_row = design_rows(histories)[:, summary.variable :: len(histories.variables)]

    def in_wave(block: ObservedBlock, wave: int) -> ByControl:
        up = block.moved(wave, summary.step)
        down = block.moved(wave, -summary.step)
        by_family = []
        for family, jacobian in zip(facts.families, jacobians, strict=True):
            terms = family.terms(up)
            pairs = zip(terms.tables, family.terms(down).tables, strict=True)
            # A residual falls by its controls. Those who are not seen in the wave have no change.
            change = terms._replace(tables=[1.0 * lower - higher for higher, lower in pairs])
            rows = GroupRows.of(block, change, block.people).influence(jacobian)
            rows = rows._replace(owner=design_row[rows.owner, wave])
            by_family.append(rows.products(design, summary.n_groups))
        return np.concatenate(by_family, axis=-1) / (2 * summary.step)

    def of_block(block: ObservedBlock) -> ByControl:
        return add_all(in_wave(block, wave) for wave in range(len(block.waves)))

    number = unit_numbers(histories)[sampling_units(histories)]
    return add_all(map_blocks(summary, of_block, histories, np.flatnonzero(number % every == 0)))
