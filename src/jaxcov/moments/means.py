"""What covariances leave out: the mean of earnings at each experience."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, listing, option, require_choice, require_count
from jaxcov.moments.coefficients import few_units_factor, first_stage_of
from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.panel_variance import measure
from jaxcov.moments.passes import Positions, add_by_unit, clusters_of, total
from jaxcov.moments.statistic import InfluenceRows, Statistic, total_sums
from jaxcov.people.histories import FirstStage, Histories, People

_FEWEST_PEOPLE = 2  # in a row that is shown


class _ProfileBlock(NamedTuple):
    """The observations of some people, one after another."""

    person: Int[np.ndarray, " observations"]  # a position within the block
    row: Int[np.ndarray, " observations"]  # of the profile
    weight: Float[np.ndarray, " observations"]
    y: Float[np.ndarray, " observations"]  # log earnings, less `effect`
    effect: Float[np.ndarray, " observations"]  # of the controls that are taken out
    n_people: int
    cluster: Int[np.ndarray, " people"] | None


class _ProfileSums(NamedTuple):
    weight: Float[np.ndarray, " rows"]
    people: Int[np.ndarray, " rows"]
    units: Int[np.ndarray, " rows"]
    log: Float[np.ndarray, " rows"]
    level: Float[np.ndarray, " rows"]
    effect: Float[np.ndarray, " rows"]


class _ProfileMeans(NamedTuple):
    """Each is NaN where there is nobody to take it over."""

    weight: Float[np.ndarray, " rows"]
    log: Float[np.ndarray, " rows"]
    variable_weight: Float[np.ndarray, " rows"]  # over all the rows of the row's variable
    effect: Float[np.ndarray, " rows"]  # likewise


@dataclass(frozen=True, eq=False)
class MeanProfile(Statistic[_ProfileBlock, _ProfileSums, _ProfileMeans]):
    """Mean log earnings by variable, and within each by bin of experience.

    The effect of some controls is taken out of each observation, and comes back at its mean over
    the sample, so that the profile keeps the data's level.
    """

    step: int  # periods in a bin
    n_bins: int
    n_variables: int
    # From the coefficients to the part of them that is taken out. None if none is.
    removed: Float[np.ndarray, "controls controls"] | None
    # It is added to each row's logs before their level is taken, or `exp` might overflow.
    mean_effect: Float[np.ndarray, " rows"] | None = None

    title = "Mean profile"

    @property
    def n_rows(self) -> int:
        return self.n_variables * self.n_bins

    def reader(self, histories: Histories) -> Callable[[Positions], _ProfileBlock]:
        y, effect = self._net_earnings(histories)

        def read(people: Positions) -> _ProfileBlock:
            person, column = np.nonzero(~np.isnan(y[people]))
            places = (people[person], column)
            return _ProfileBlock(
                person=person,
                row=self._rows(histories, *places),
                weight=histories.cell_weights[places],
                y=y[places],
                effect=effect[places],
                n_people=len(people),
                cluster=clusters_of(histories, people),
            )

        return read

    def sums(self, block: _ProfileBlock) -> _ProfileSums:
        def by_row(values: np.ndarray) -> np.ndarray:
            return np.bincount(block.row, block.weight * values, self.n_rows)

        y = block.y
        if self.mean_effect is not None:
            y = y + self.mean_effect[block.row]
        with np.errstate(over="ignore"):  # earnings that are not in logs
            level = by_row(np.exp(y))
        weight = _by_person(block, block.row, self.n_rows, block.weight)
        return _ProfileSums(
            weight=weight.sum(axis=1),
            people=np.count_nonzero(weight, axis=1),
            units=np.count_nonzero(add_by_unit(weight, block.cluster), axis=1),
            log=by_row(block.y),
            level=level,
            effect=by_row(block.effect),
        )

    def finish(self, sums: _ProfileSums) -> Float[np.ndarray, " rows"]:
        means = self.linearise(sums)
        return means.log + means.effect

    def linearise(self, sums: _ProfileSums) -> _ProfileMeans:
        weight = np.where(sums.weight > 0, sums.weight, np.nan)
        variable_weight = self._over_variable(sums.weight)
        effect = self._over_variable(sums.effect) / variable_weight
        return _ProfileMeans(weight, sums.log / weight, variable_weight, effect)

    def influence(self, block: _ProfileBlock, linear: _ProfileMeans) -> Iterator[InfluenceRows]:
        row = block.row
        on_own_row = block.weight * (block.y - linear.log[row]) / linear.weight[row]
        psi = _by_person(block, row, self.n_rows, on_own_row)
        if self.removed is not None:
            deviation = block.effect - linear.effect[row]
            on_mean_effect = block.weight * deviation / linear.variable_weight[row]
            by_variable = _by_person(block, row // self.n_bins, self.n_variables, on_mean_effect)
            psi += by_variable.repeat(self.n_bins, axis=0)
        yield np.arange(self.n_rows), psi

    def first_stage_jacobian(
        self, people: People, linear: _ProfileMeans
    ) -> FirstStageJacobian | None:
        """A coefficient that is taken out moves a row as far as its control is unusual there."""
        if self.removed is None:
            return None
        controls = total(people, self._controls_by_row, self.title)
        in_row = controls / linear.weight[:, None]
        in_sample = self._over_variable(controls) / linear.variable_weight[:, None]
        return np.nan_to_num(in_sample - in_row) @ self.removed

    def _net_earnings(
        self, histories: Histories
    ) -> tuple[Float[np.ndarray, "people waves"], Float[np.ndarray, "people waves"]]:
        """Return log earnings, with all but the `removed` effect put back, and that effect."""
        stage = histories.first_stage
        effect = np.broadcast_to(0.0, histories.y.shape)
        if stage is None:
            return histories.y, effect
        seen = ~np.isnan(histories.y)
        y = histories.y.copy()
        y[seen] += stage.design @ stage.coefficients
        if self.removed is not None:
            effect = np.zeros_like(y)
            effect[seen] = stage.design @ (self.removed @ stage.coefficients)
            y -= effect
        return y, effect

    def _rows(
        self,
        histories: Histories,
        person: Int[np.ndarray, " observations"],
        column: Int[np.ndarray, " observations"],
    ) -> Int[np.ndarray, " observations"]:
        entry = np.broadcast_to(histories.entries, histories.y.shape)[person, column]
        experience = histories.waves[column].astype(np.int64) - entry
        variable = column % self.n_variables
        return variable * self.n_bins + experience // self.step

    def _controls_by_row(self, histories: Histories) -> Float[np.ndarray, "rows controls"]:
        assert histories.first_stage is not None
        seen = ~np.isnan(histories.y)
        row = self._rows(histories, *np.nonzero(seen))
        entries = (histories.cell_weights[seen], (row, np.arange(len(row))))
        weights = scipy.sparse.csr_array(entries, (self.n_rows, len(row)))
        return (weights @ histories.first_stage.design).toarray()

    def _over_variable(self, sums: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows ..."]:
        """Give each row the total over all the rows of its variable."""
        by_variable = sums.reshape(self.n_variables, self.n_bins, *sums.shape[1:])
        return by_variable.sum(axis=1).repeat(self.n_bins, axis=0)


def _by_person(
    block: _ProfileBlock,
    row: Int[np.ndarray, " observations"],
    n_rows: int,
    values: Float[np.ndarray, " observations"],
) -> Float[np.ndarray, "rows people"]:
    place = row * block.n_people + block.person
    table = np.bincount(place, values, n_rows * block.n_people)
    return table.reshape(n_rows, block.n_people)


def mean_profile(people: People, net_of: str | Iterable[str], step: int) -> pd.DataFrame:
    """Tabulate the `MeanProfile`, with the effects of the columns `net_of` taken out."""
    require_count("step", step, 1)
    outline = people.outline
    outline.require_exact("A profile of means")
    if not outline.has_experience:
        raise JaxcovError(
            f"A profile needs experience. Name its column with {option('experience')}."
        )
    if outline.variables.level_waves is not None:
        raise JaxcovError(f"A profile is of levels, not {option('already_differenced', True)}.")
    names = [net_of] if isinstance(net_of, str) else list(net_of)
    most_experience = int(outline.waves.max()) - int(outline.strata[:, 1].min())
    n_bins = most_experience // step + 1
    profile = MeanProfile(step, n_bins, len(outline.variables), removed=None)
    if names:
        profile = replace(profile, removed=_removed(first_stage_of(people), names))
        mean_effect = profile.linearise(total_sums(people, profile)).effect
        profile = replace(profile, mean_effect=mean_effect)

    means, sums, variance = measure(people, profile)
    table = pd.DataFrame(
        {
            "experience": np.tile(np.arange(n_bins) * step, profile.n_variables),
            "mean": means,
            "std_error": np.sqrt(variance.variances() * few_units_factor(sums.units)),
            "level": sums.level / np.where(sums.weight > 0, sums.weight, np.nan),
            "n": sums.people.astype(np.int64),
        }
    )
    if profile.n_variables > 1:
        table.insert(0, "variable", np.repeat(outline.variables.names, n_bins))
    return table[table["n"] >= _FEWEST_PEOPLE].reset_index(drop=True)


def _removed(stage: FirstStage, names: list[str]) -> Float[np.ndarray, "controls controls"]:
    """Return the matrix that keeps, of the coefficients, only the terms made of these columns."""
    chosen = _terms_made_of(stage, names)
    return scipy.linalg.solve_triangular(stage.to_terms, chosen[:, None] * stage.to_terms)


def _terms_made_of(stage: FirstStage, names: list[str]) -> Bool[np.ndarray, " controls"]:
    from jaxcov.tables.formulas import column_variables, parse_controls

    controls = parse_controls(stage.all_terms)
    for name in names:
        require_choice("control", name, controls.variables)
    made_of = column_variables(controls, stage.terms)
    chosen = np.array([not own.isdisjoint(names) for own in made_of])
    in_chosen = {name for own in made_of if not own.isdisjoint(names) for name in own}
    tied = sorted(in_chosen.difference(names))
    if tied:
        raise JaxcovError(
            f"The first stage has terms that join {listing(names)} with {listing(tied)}, so their "
            f"effects cannot be told apart. Add those to {option('net_of')}, or change the formula."
        )
    return chosen
