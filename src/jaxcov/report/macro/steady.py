"""A fitted model with its calendar and cohort effects held still, as a macro model needs it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.inference.findings import Findings
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Grid
from jaxcov.models.covariates import EXPERIENCE
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effect, by_position, variables_named
from jaxcov.models.formulas import inputs_of, steps_of
from jaxcov.models.model import Component, Model, effects_of, restrictions_of
from jaxcov.models.parameters import Parameter
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.models.steady import held_values, still
from jaxcov.models.varying import VaryingTies
from jaxcov.report.macro.shock_distributions import (
    ShockDistribution,
    distribution_of,
    fitted_shocks,
    moving_variances,
)
from jaxcov.report.parameters import every_value, gradients_of, rebind

# A period or a cohort, as the data spells it. None stands for the average over all.
Label = int | str | None

# The size of an imaginary step. Its square vanishes beside any value, so derivatives are exact.
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class SteadyModel:
    """A model that varies with experience alone. The loadings are folded into its variances."""

    model: Model
    risks: Model  # of those of its components that people face
    distributions: tuple[ShockDistribution | None, ...]  # of each risk's shocks; None is normal
    lost: tuple[str, ...]  # words for what the fit has beyond covariances and those distributions
    params: Mapping[str, float]
    grid: Grid  # the fit's
    notices: tuple[Notice, ...]
    jacobian: Float[np.ndarray, "params fitted"] | None = None  # None if the values were given
    first_wave: str | None = None  # if that stood in for entry, so that no ages are known

    @property
    def is_fitted(self) -> bool:
        return self.jacobian is not None

    @property
    def ages(self) -> int:
        """How many periods of experience the data reached."""
        return int(np.max(np.subtract(self.grid.last_seen, self.grid.entry))) + 1


def hold_still(findings: Findings, period: Label, cohort: Label) -> SteadyModel:
    """Hold a fit's effects at those of one period and cohort, or at their sample averages."""
    bound = rebind(findings)
    values = every_value(bound, dict(findings.params))
    steady = steady_model(findings.fitted_model(), bound, values, findings.posterior or {})
    pairs = zip(bound.kernel.terms, bound.declarations, strict=True)
    declarations = [declaration for term, declaration in pairs if term.has_shocks]
    chosen = _chosen(bound.grid, period, cohort)
    params, jacobian = _held_parameters(findings, bound, declarations, chosen)
    scheme = findings.dates.scheme
    first_wave = None
    if findings.moments.n_people and not scheme.has_experience:
        first_wave = scheme.calendar.label(scheme.waves[0])
    notices = (*steady.notices, *_notices(findings, declarations, period, cohort))
    return replace(steady, params=params, jacobian=jacobian, notices=notices, first_wave=first_wave)


def steady_model(
    model: Model,
    bound: BoundModel,
    values: Mapping[str, float],
    posterior: Mapping[str, Float[np.ndarray, "chains draws"]],
) -> SteadyModel:
    """Keep the components that have a law of motion, with the distributions of their shocks."""
    _require_exportable(model, bound)
    components = []
    declarations = []
    dropped = []
    for component, term, declaration in zip(
        model.components, bound.kernel.terms, bound.declarations, strict=True
    ):
        if term.has_shocks:
            components.append(still(component))
            declarations.append(declaration)
        else:
            dropped.append(declaration.words)
    if dropped and not any(declaration.is_risk for declaration in declarations):
        raise JaxcovError(
            f"This model can only be simulated: {'; '.join(dropped)}. For a chain, or another "
            "frequency, fit one with Permanent, Persistent or Transitory components."
        )
    risks = []
    faced = []
    shocks = []
    for component, declaration in zip(components, declarations, strict=True):
        if declaration.is_risk:
            risks.append(component)
            faced.append(declaration)
            shocks.append(fitted_shocks(declaration, values, posterior))
    lost = dict.fromkeys(words for each in shocks for words in moving_variances(each))
    return SteadyModel(
        model=_with_own_ties(model, components, declarations),
        risks=_with_own_ties(model, risks, faced),
        distributions=tuple(map(distribution_of, shocks)),
        lost=tuple(lost),
        params=values,
        grid=bound.grid,
        notices=tuple(_left_out(dropped)),
    )


def _with_own_ties(
    whole: Model, components: Sequence[Component], declarations: Sequence[Declaration]
) -> Model:
    """Make a model of some components, with the ties by which they vary with experience."""
    formulas = VaryingTies.of(restrictions_of(whole)).formulas
    tied = [name for declaration in declarations for name in declaration.tied]
    ties = {name: restrictions_of(whole).tie[name] for name in steps_of(formulas, tied)}
    inputs = [Parameter(name) for name in inputs_of(formulas, tied) if name != EXPERIENCE]
    return Model(components, name=whole.name).restrict(tie=ties, parameters=inputs)


def require_one_variable(model: Model, variables: tuple[str, ...] | None = None) -> None:
    """Refuse several variables, effects and correlated components."""
    effects = effects_of(model)
    variables = variables or variables_named(effects)
    has_correlated = len(effects) > len(model.components)
    has_effects = any(by_position(each, variables) != {0: Effect()} for each in effects)
    if len(variables) > 1 or has_correlated or has_effects:
        raise JaxcovError(
            "A chain, or another frequency, is of independent components of one variable. Fit "
            "that variable alone, without on or Correlated."
        )


def _require_exportable(model: Model, bound: BoundModel) -> None:
    """Refuse a model that is no sum of independent processes with known laws of motion."""
    require_one_variable(model, bound.grid.variables)
    if covariates := [name for each in bound.declarations for name in each.covariates]:
        raise JaxcovError(
            f"A chain, or another frequency, is of one process for all, but this depends on the "
            f"covariate {covariates[0]}. Give one person's values to jaxcov.markov_chain."
        )
    has_ties = any(each.tied for each in bound.declarations)
    if has_ties and any(each.variations for each in bound.declarations):
        raise JaxcovError(
            "Effects of time or cohort can't be averaged into a tie that reads h. For a chain, "
            "use a profile by experience in its place."
        )
    for component, term in zip(model.components, bound.kernel.terms, strict=True):
        if not (term.has_shocks or isinstance(term, SimulatedTerm)):
            raise JaxcovError(
                f"{type(component).__name__} gives only its covariance, not its law of motion, so "
                "it cannot be exported. Fit a model made of the built-in components."
            )


def _held_parameters(
    findings: Findings,
    bound: BoundModel,
    declarations: Sequence[Declaration],
    chosen: Bool[np.ndarray, "strata periods"],
) -> tuple[dict[str, float], Float[np.ndarray, "params fitted"]]:
    """Work out the steady model's parameters, and their Jacobian in the fitted ones.

    They are polynomials in the slots, so `f(a + i h) = f(a) + i h f'(a)` for a tiny `h`. One such
    step is taken along each fitted parameter.
    """
    fitted = every_value(bound, dict(findings.params))
    steps = 1j * _COMPLEX_STEP * gradients_of(bound, findings.params, list(fitted))
    values = {name: fitted[name] + step for name, step in zip(fitted, steps, strict=True)}
    held = {}
    for declaration in declarations:
        held.update(held_values(declaration, values, chosen))
    rows = np.array([np.broadcast_to(value, steps.shape[1]) for value in held.values()], complex)
    params = dict(zip(held, rows[:, 0].real.tolist(), strict=True))
    return params, rows.imag / _COMPLEX_STEP


def _chosen(grid: Grid, period: Label, cohort: Label) -> Bool[np.ndarray, "strata periods"]:
    """Mark the strata and periods to average over."""
    periods = np.isin(grid.periods, grid.waves)
    strata = np.ones(len(grid.entry), bool)
    if period is not None:
        periods &= np.isin(grid.periods, grid.calendar.span(period))
        if not periods.any():
            require_choice("period with data", str(period), map(grid.calendar.label, grid.waves))
    if cohort is not None:
        position, labels = grid.cohorts()
        require_choice("cohort", str(cohort), labels)
        strata = position == labels.index(str(cohort))
    return strata[:, None] & periods


def loss_notices(
    steady: SteadyModel, keeps_distributions: bool, remedy: str = ""
) -> Iterator[Notice]:
    """Warn of what the fit has beyond normal shocks, and an export loses.

    `remedy` is a sentence on how to keep the shocks' distributions.
    """
    made_normal = any(steady.distributions) and not keeps_distributions
    lost = list(steady.lost)
    if made_normal:
        lost.insert(0, "the skewness and kurtosis of its shocks")
    if not lost:
        return
    sentences = [f"The fit is not normal, and this loses {'; '.join(lost)}."]
    if made_normal and remedy:
        sentences.append(remedy)
    sentences.append("Simulate the fit to keep it all.")
    yield Notice("normal_shocks", " ".join(sentences))


def _left_out(dropped: list[str]) -> Iterator[Notice]:
    """Raise a doubt about the components that can only be simulated."""
    if dropped:
        message = (
            f"This leaves out the {'; the '.join(dropped)}, with all that they add to the "
            "covariances."
        )
        remedy = "Simulate the fit to keep them, or fit a model that has only covariances."
        yield Doubt("parts_left_out", message, remedy=remedy)


def _notices(
    findings: Findings, declarations: Sequence[Declaration], period: Label, cohort: Label
) -> Iterator[Notice]:
    """Say what was held still, and pass on the fit's notices that still apply."""
    by_cohort = [
        effect.by_cohort for declaration in declarations for effect in declaration.variations
    ]
    if not all(by_cohort):
        when = "averaged over the periods with data" if period is None else f"those of {period}"
        yield Notice("held", f"Time effects are {when}.", warning=False)
    if any(by_cohort):
        whose = "averaged over cohorts" if cohort is None else f"those of {cohort}"
        yield Notice("held", f"Cohort effects are {whose}.", warning=False)
    yield from dict.fromkeys(n for declaration in declarations for n in declaration.steady_notices)
    for notice in findings.notices:
        if notice.code in ("not_converged", "not_identified", "normal_shocks"):
            yield notice
