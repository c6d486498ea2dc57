"""A fitted model with its calendar and cohort effects held still, as a macro model needs it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.doubts import Doubt
from jaxcov.errors import JaxcovError, Notice, require_choice
from jaxcov.inference.findings import Findings
from jaxcov.models.cells import Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.effects import Effect, by_position
from jaxcov.models.model import Component, Model, effects_of
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.models.steady import held_values, still
from jaxcov.report.macro.shapes import Shape, fitted_shocks, moving_variances, shape_of
from jaxcov.report.parameters import every_value, rebind


@dataclass(frozen=True, eq=False)
class Steady:
    """A model that varies with experience alone. The loadings are folded into its variances."""

    model: Model
    risks: tuple[Component, ...]  # those of its components that people face
    shapes: tuple[Shape | None, ...]  # of each risk's shocks, unless they are normal
    lost: tuple[str, ...]  # words for what the fit has beyond covariances and those shapes
    params: Mapping[str, float]
    jacobian: Float[np.ndarray, "params fitted"]
    grid: Grid  # the fit's
    notices: tuple[Notice, ...]

    @property
    def ages(self) -> int:
        """How many periods of experience the data reached."""
        return int(np.max(np.subtract(self.grid.last_seen, self.grid.entry))) + 1


def hold_still(findings: Findings, period: Any, cohort: Any) -> Steady:
    """At the values of one period and cohort, or with None, at the average over the sample's."""
    bound, model = rebind(findings), findings.model
    assert model is not None
    plain = {0: Effect()}
    if len(bound.grid.variables) > 1 or any(
        len(effects_of(Model([component]))) > 1
        or by_position(component.on, bound.grid.variables) != plain
        for component in model.components
    ):
        raise JaxcovError(
            "A chain, or another frequency, is of independent components of one variable. Fit "
            "that variable alone, without on or Correlated."
        )
    for component, term in zip(model.components, bound.kernel.terms, strict=True):
        if not (term.has_shocks or isinstance(term, SimulatedTerm)):
            raise JaxcovError(
                f"{type(component).__name__} gives only its covariance, not its law of motion, so "
                "it cannot be exported. Fit a model made of the built-in components."
            )
    kept = [i for i, term in enumerate(bound.kernel.terms) if term.has_shocks]
    declarations = [bound.declarations[i] for i in kept]
    dropped = [
        declaration.words for i, declaration in enumerate(bound.declarations) if i not in kept
    ]
    if not any(declaration.is_risk for declaration in declarations) and dropped:
        raise JaxcovError(
            f"This model can only be simulated: {'; '.join(dropped)}. For a chain, or another "
            "frequency, fit one with Permanent, Persistent or Transitory components."
        )
    chosen = _chosen(bound.grid, period, cohort)
    # A complex step along each parameter gives exact derivatives, since all below is polynomial.
    estimates = np.array([*findings.params.values()])
    steps = estimates[:, None] + 1e-30j * np.eye(len(estimates))
    values = every_value(bound, dict(zip(findings.params, steps, strict=True)))
    held: dict[str, Any] = {}
    for declaration in declarations:
        held |= held_values(declaration, values, chosen)
    components = [still(model.components[i]) for i in kept]
    fitted = every_value(bound, dict(findings.params))
    shocks = [
        fitted_shocks(findings, declaration, fitted)
        for declaration in declarations
        if declaration.is_risk
    ]
    lost = [*dict.fromkeys(words for each in shocks for words in moving_variances(each))]
    stack = np.array([np.broadcast_to(value, len(estimates)) for value in held.values()], complex)
    return Steady(
        Model(components, name=model.name),
        tuple(
            c
            for c, declaration in zip(components, declarations, strict=True)
            if declaration.is_risk
        ),
        tuple(map(shape_of, shocks)),
        tuple(lost),
        dict(zip(held, stack[:, 0].real.tolist(), strict=True)),
        stack.imag / 1e-30,
        bound.grid,
        (*_left_out(dropped), *_notices(findings, declarations, period, cohort)),
    )


def _chosen(grid: Grid, period: Any, cohort: Any) -> Bool[np.ndarray, "strata periods"]:
    """Marks the strata and periods to average over."""
    periods, strata = np.isin(grid.periods, grid.waves), np.ones(len(grid.entry), bool)
    if period is not None:
        periods &= np.isin(grid.periods, grid.calendar.span(period))
        if not periods.any():
            require_choice("period with data", str(period), map(grid.calendar.label, grid.waves))
    if cohort is not None:
        position, labels = grid.cohorts()
        require_choice("cohort", str(cohort), labels)
        strata = position == labels.index(str(cohort))
    return strata[:, None] & periods


def loss_notices(steady: Steady, keeps_shapes: bool, remedy: str = "") -> Iterator[Notice]:
    """`remedy` is a sentence on how to keep the shapes."""
    flattened = any(steady.shapes) and not keeps_shapes
    if lost := ["the skewness and kurtosis of its shocks"] * flattened + list(steady.lost):
        message = f"The fit is not normal, and this loses {'; '.join(lost)}. "
        message += f"{remedy} " * bool(flattened and remedy) + "Simulate the fit to keep it all."
        yield Notice("normal_shocks", message)


def _left_out(dropped: list[str]) -> Iterator[Notice]:
    if dropped:
        message = (
            f"This leaves out the {'; the '.join(dropped)}, with all that they add to the "
            "covariances."
        )
        remedy = "Simulate the fit to keep them, or fit a model that has only covariances."
        yield Doubt("parts_left_out", message, remedy=remedy)


def _notices(
    findings: Findings, declarations: Sequence[Declaration], period: Any, cohort: Any
) -> Iterator[Notice]:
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
