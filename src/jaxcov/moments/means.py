"""What the covariances leave out: the first stage's coefficients, and the mean by experience."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float
from scipy import sparse

from jaxcov.data.histories import FirstStage, Histories, People
from jaxcov.errors import JaxcovError, listing, option, require_choice, require_count
from jaxcov.moments.first_stage import normal_equations, solve_gram, unit_scores
from jaxcov.moments.sample import total
from jaxcov.moments.strata import count_units, sampling_units

_FEWEST_PEOPLE = 2


def coefficients(people: People, least: int | None = None) -> pd.DataFrame:
    """Least squares, with the sandwich by person or cluster. NaN if it rests on under `least`."""
    stage, outline = _stage(people), people.outline
    gram, meat = total(people, _gram_and_meat, "First stage")
    bread = solve_gram(gram, stage.to_terms.T, np, scipy.linalg)
    variances = _for_units(outline.n_units) * np.sum(bread * (meat @ bread), axis=0)
    table = pd.DataFrame({"term": stage.terms, "estimate": stage.to_terms @ stage.coefficients})
    table["std_error"] = np.sqrt(np.maximum(variances, 0))
    if least is not None:
        from jaxcov.moments.rare_controls import on_few_people

        table.loc[on_few_people(people, stage, least), ["estimate", "std_error"]] = np.nan
    if len(names := outline.variables.names) > 1:
        own = [max((n for n in names if term.startswith(f"{n}:")), key=len) for term in stage.terms]
        table["term"] = [term[len(n) + 1 :] for n, term in zip(own, stage.terms, strict=True)]
        table.insert(0, "variable", own)
    return table


def _stage(people: People) -> FirstStage:
    if people.outline.controls is None:
        raise JaxcovError(
            f"This panel has no first stage. Give it one with {option('controls', 'C(year)')}."
        )
    *_, stage = people.map(_without_design, "First stage")
    return stage


def _without_design(histories: Histories) -> FirstStage:
    """All else is the same in every block."""
    assert histories.first_stage is not None
    return replace(histories.first_stage, design=histories.first_stage.design[:0])


def _gram_and_meat(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    scores = unit_scores(histories)
    return normal_equations(histories).gram, (scores.T @ scores).toarray()


def _for_units(n: int | np.ndarray) -> np.ndarray:
    return np.where(n > 1, n / np.maximum(n - 1, 1), np.nan)


class _Sums(NamedTuple):
    """By row of the profile."""

    weight: Float[np.ndarray, " rows"]
    people: Float[np.ndarray, " rows"]
    units: Float[np.ndarray, " rows"]
    log: Float[np.ndarray, " rows"]
    level: Float[np.ndarray, " rows"]
    effect: Float[np.ndarray, " rows"]
    design: Float[np.ndarray, "rows controls"]


@dataclass(frozen=True, eq=False)
class _Profile:
    """Its rows run over the variables, and within each over bins of experience."""

    step: int
    n_bins: int
    n_variables: int
    # From the coefficients to the part of them that is taken out. None if none is.
    removed: Float[np.ndarray, "controls controls"] | None

    def observations(self, histories: Histories) -> tuple[np.ndarray, ...]:
        """For each: its person, row, weight, log earnings net of `removed`, and that effect."""
        person, column = np.nonzero(seen := ~np.isnan(histories.y))
        experience = histories.waves[column].astype(np.int64) - histories.entry[person]
        row = column % self.n_variables * self.n_bins + experience // self.step
        y, effect = histories.y[seen], np.zeros(len(row))
        if stage := histories.first_stage:
            if self.removed is not None:
                effect = stage.design @ (self.removed @ stage.coefficients)
            y = y + stage.design @ stage.coefficients - effect
        return person, row, histories.cell_weights[seen], y, effect

    def sums(self, centre: np.ndarray, histories: Histories) -> _Sums:
        """`centre` is added to each row's log earnings."""
        person, row, weight, y, effect = self.observations(histories)
        size, y = len(centre), y + centre[row]

        def distinct(who: np.ndarray) -> np.ndarray:
            return np.bincount(np.unique(who * size + row) % size, minlength=size)

        with np.errstate(over="ignore"):  # earnings that are not in logs
            totals = [np.bincount(row, weight * each, size) for each in (y, np.exp(y), effect)]
        design = np.zeros((size, 0))
        if self.removed is not None and histories.first_stage:
            by_row = sparse.csr_array((weight, (row, np.arange(len(row)))), (size, len(row)))
            design = (by_row @ histories.first_stage.design).toarray()
        counts = distinct(person), distinct(sampling_units(histories)[person].astype(np.int64))
        return _Sums._make([np.bincount(row, weight, size), *counts, *totals, design])

    def over_variable(self, values: np.ndarray) -> np.ndarray:
        """For each row, the total over its variable's."""
        shape = (self.n_variables, self.n_bins, *values.shape[1:])
        return values.reshape(shape).sum(axis=1).repeat(self.n_bins, axis=0)

    def squares(self, sums: _Sums, response: np.ndarray | None, histories: Histories) -> np.ndarray:
        """The sum over units of their squared influence on each row's mean."""
        person, row, weight, y, effect = self.observations(histories)
        unit, size = sampling_units(histories)[person], len(sums.weight)
        shape = (count_units(histories), size)
        own = weight * (y - sums.log[row] / sums.weight[row]) / sums.weight[row]
        influence = sparse.csr_array((own, (unit, row)), shape)
        if response is None:
            return np.asarray(influence.power(2).sum(axis=0))
        whole, centre = self.over_variable(sums.weight)[row], self.over_variable(sums.effect)[row]
        shared = sparse.csr_array(
            (weight * (effect - centre / whole) / whole, (unit, row // self.n_bins)),
            (shape[0], self.n_variables),
        )
        # Each unit's influence is its row of `parts` times `mix`, which is never laid out in full.
        parts = sparse.hstack([influence, shared, unit_scores(histories)], format="csr")
        to_rows = np.eye(self.n_variables).repeat(self.n_bins, axis=1)
        mix = np.vstack([np.eye(size), to_rows, -response])
        return np.sum(mix * ((parts.T @ parts) @ mix), axis=0)


def mean_profile(people: People, net_of: str | Iterable[str], step: int) -> pd.DataFrame:
    require_count("step", step, 1)
    outline, names = people.outline, [net_of] if isinstance(net_of, str) else list(net_of)
    if not outline.has_experience:
        raise JaxcovError(
            f"A profile needs experience. Name its column with {option('experience')}."
        )
    if outline.variables.level_waves is not None:
        raise JaxcovError(f"A profile is of levels, not {option('already_differenced', True)}.")
    n_bins = (int(outline.waves.max()) - int(outline.strata[:, 1].min())) // step + 1
    removed = _removed(_stage(people), names) if names else None
    profile = _Profile(step, n_bins, len(outline.variables), removed)
    title, zero = "Mean profile", np.zeros(n_bins * profile.n_variables)
    sums = found = total(people, partial(profile.sums, zero), title)
    weight, response = np.where(sums.weight > 0, sums.weight, np.nan), None
    if removed is not None:
        # What was taken out comes back at its mean, so the profile keeps the data's level.
        whole = profile.over_variable(sums.weight)
        found = total(
            people, partial(profile.sums, profile.over_variable(sums.effect) / whole), title
        )
        gaps = sums.design / weight[:, None] - profile.over_variable(sums.design) / whole[:, None]
        gram = total(people, normal_equations, title).gram
        response = solve_gram(gram, (np.nan_to_num(gaps) @ removed).T, np, scipy.linalg)
    squares = total(people, partial(profile.squares, sums, response), title)
    table = pd.DataFrame(
        {
            "experience": np.tile(np.arange(n_bins) * step, profile.n_variables),
            "mean": found.log / weight,
            "std_error": np.sqrt(np.maximum(squares, 0) * _for_units(sums.units)),
            "level": found.level / weight,
            "n": sums.people.astype(np.int64),
        }
    )
    if profile.n_variables > 1:
        table.insert(0, "variable", np.repeat(outline.variables.names, n_bins))
    return table[table["n"] >= _FEWEST_PEOPLE].reset_index(drop=True)


def _removed(stage: FirstStage, names: list[str]) -> np.ndarray:
    chosen, to_terms = _columns_of(stage, names), stage.to_terms
    return scipy.linalg.solve_triangular(to_terms, chosen[:, None] * to_terms)


def _columns_of(stage: FirstStage, names: list[str]) -> Bool[np.ndarray, " controls"]:
    from jaxcov.data.formulas import column_variables, parse_controls

    controls = parse_controls(stage.formula)
    for name in names:
        require_choice("control", name, controls.variables)
    made_of = column_variables(controls, stage.terms)
    chosen = np.array([bool(own.intersection(names)) for own in made_of])
    if tied := sorted({n for own in made_of if own.intersection(names) for n in own} - {*names}):
        raise JaxcovError(
            f"The first stage has terms that join {listing(names)} with {listing(tied)}, so their "
            f"effects cannot be told apart. Add those to {option('net_of')}, or change the formula."
        )
    return chosen
