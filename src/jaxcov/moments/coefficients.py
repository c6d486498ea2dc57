"""The first stage's own coefficients, with their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, option
from jaxcov.moments.first_stage import FirstStageJacobian
from jaxcov.moments.panel_variance import PanelVariance
from jaxcov.moments.passes import Positions
from jaxcov.moments.statistic import InfluenceRows, Statistic
from jaxcov.people.histories import FirstStage, Histories, People


@dataclass(frozen=True, eq=False)
class FirstStageCoefficients(Statistic[None, None, None]):
    """The coefficients on the formula's own terms.

    Given the first stage, they depend on nobody. So they have no sums and no influence of their
    own, and the first stage's correction alone gives the usual sandwich.
    """

    stage: FirstStage

    def reader(self, histories: Histories) -> Callable[[Positions], None]:
        return lambda people: None

    def sums(self, block: None) -> None:
        return None

    def finish(self, sums: None) -> Float[np.ndarray, " controls"]:
        return self.stage.to_terms @ self.stage.coefficients

    def linearise(self, sums: None) -> None:
        return None

    def influence(self, block: None, linear: None) -> Iterator[InfluenceRows]:
        return iter(())

    def first_stage_jacobian(self, people: People, linear: None) -> FirstStageJacobian:
        return self.stage.to_terms


def coefficients(people: People, least: int | None = None) -> pd.DataFrame:
    """Tabulate the first stage. A term that rests on fewer than `least` units has NaN."""
    stage = first_stage_of(people)
    statistic = FirstStageCoefficients(stage)
    estimates = statistic.finish(None)
    variances = PanelVariance(people, statistic, None, len(estimates)).variances()
    std_errors = np.sqrt(few_units_factor(people.outline.n_units) * variances)
    table = pd.DataFrame({"term": stage.terms, "estimate": estimates, "std_error": std_errors})
    if least is not None:
        from jaxcov.moments.rare_controls import on_few_people

        table.loc[on_few_people(people, stage, least), ["estimate", "std_error"]] = np.nan
    names = people.outline.variables.names
    if len(names) > 1:
        variables, terms = zip(*(_split_term(term, names) for term in stage.terms), strict=True)
        table["term"] = list(terms)
        table.insert(0, "variable", list(variables))
    return table


def _split_term(term: str, variables: tuple[str, ...]) -> tuple[str, str]:
    """Split `variable:term`. Either may hold a colon, so the longest variable that fits wins."""
    variable = max((name for name in variables if term.startswith(f"{name}:")), key=len)
    return variable, term.removeprefix(f"{variable}:")


def first_stage_of(people: People) -> FirstStage:
    """Return a panel's first stage without its design, which alone differs between its parts."""
    if people.outline.controls is None:
        raise JaxcovError(
            f"This panel has no first stage. Give it one with {option('controls', 'C(year)')}."
        )
    *_, stage = people.map(_without_design, "First stage")
    return stage


def _without_design(histories: Histories) -> FirstStage:
    assert histories.first_stage is not None
    return replace(histories.first_stage, design=histories.first_stage.design[:0])


def few_units_factor(n: int | Int[np.ndarray, " rows"]) -> Float[np.ndarray, "*rows"]:
    """Return `n / (n - 1)`, which undoes the bias of a variance from `n` units. One gives NaN."""
    return np.where(n > 1, n / np.maximum(n - 1, 1), np.nan)
