"""A process at another frequency: the same model, fitted to the covariances that it implies."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice
from jaxcov.inference.delta import determined
from jaxcov.inference.estimate import Estimate, pose
from jaxcov.inference.findings import Findings
from jaxcov.inference.fitting import fit_problem
from jaxcov.inference.uncertainty import covariance
from jaxcov.models.model import Model
from jaxcov.models.profiles import ByExperience
from jaxcov.models.steady import rebuilt
from jaxcov.moments.moment_set import Index, MomentSet
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.periods import PER_YEAR, Calendar
from jaxcov.report.macro.steady import Steady, hold_still, loss_notices
from jaxcov.runtime.precision import in_float64

_FEWEST_PERIODS = 6
_IMPLIED = Notice("implied", "These moments are the original fit's, not data.", warning=False)


@in_float64
def convert(
    findings: Findings, unit: str, observed: str, period: Any, cohort: Any, accepted: frozenset[str]
) -> Findings:
    if str(unit)[:1].isdigit():
        raise JaxcovError(
            f"A process is by year, quarter or month, not {unit!r}. For periods of several years, "
            f"make a Markov chain with {option('step')}."
        )
    require_choice("period", unit, PER_YEAR)
    require_choice("way of observing", observed, ("mean", "last"))
    steady, calendar = hold_still(findings, period, cohort), Calendar(PER_YEAR[unit])
    own, held = steady.grid.calendar, vetted(steady.notices, accepted)
    if calendar == own:
        raise JaxcovError(f"This process is already by {unit}. Choose another period.")
    long, short = sorted((own, calendar), key=lambda each: each.per_year)
    length = max(steady.ages * long.per_year // own.per_year, _FEWEST_PERIODS)
    designs = _designs(long, short, length, observed, steady.grid.differenced)
    values, slopes = _implied(steady, designs[own])
    model = _in_periods(steady, findings, calendar.per_year / own.per_year)
    moments = replace(designs[calendar], values=values)
    converted, estimate = fit_problem(
        pose(model, moments, constrained=findings.constrained), None, "wald"
    )
    gap = np.abs(estimate.residuals).max() / np.abs(values).max()
    how = f"the mean of its {short.unit}s" if observed == "mean" else f"its last {short.unit}"
    remark = (
        f"Each {long.unit} is {how}. Over {length} {long.unit}s from entry, the two processes' "
        f"covariances differ by at most {gap:.2%} of the largest variance."
    )
    return replace(
        _with_errors(converted, estimate, slopes, findings),
        estimator=f"converted from {own.unit}s to {unit}s, after {findings.estimator}",
        notices=(_IMPLIED, *loss_notices(steady, False), *held, *converted.notices),
        objective=None,
        remarks={"Conversion": remark},
        details={"conversion": {"from": own.unit, "to": unit, "observed": observed, "gap": gap}},
    )


def _designs(
    long: Calendar, short: Calendar, length: int, observed: str, differences: bool
) -> dict[Calendar, MomentSet]:
    """One cohort's moments at the long period, as a model on either calendar sees them."""
    ratio, waves = short.per_year // long.per_year, np.arange(length)
    coarse = _cohort(long, waves, differences)
    if observed == "mean":
        return {long: coarse, short: coarse.time_aggregated(short.unit)}
    return {long: coarse, short: _cohort(short, ratio * waves + ratio - 1, differences)}


def _cohort(calendar: Calendar, waves: np.ndarray, differences: bool) -> MomentSet:
    dates = waves[1:] if differences else waves
    s, t = (dates[side] for side in np.triu_indices(len(dates)))
    # The list of waves begins at entry, where processes on the sample's clock start.
    listed = tuple(np.union1d(waves, 0).tolist())
    scheme = Scheme(calendar, listed, "experience", differences, has_experience=True)
    zero = np.zeros_like(s)
    pools = Pools(np.arange(len(s)), zero, zero, s, t, share=np.ones(len(s)))
    return MomentSet(scheme, Index.of_one_variable(zero, s, t), np.zeros(len(s)), None, pools)


def _implied(steady: Steady, design: MomentSet) -> tuple[np.ndarray, np.ndarray]:
    """The moments, and their derivatives by the fit's parameters."""
    function = steady.model.moment_function(design)
    if unseen := [name for name in function.names if name not in steady.params]:
        raise JaxcovError(
            f"The conversion needs {listing(unseen)}, which the fit does not have. Fit levels, "
            "with bins of experience that the data reaches."
        )
    both = jax.jit(jax.jacfwd(lambda vector: (function(vector),) * 2, has_aux=True))
    slopes, values = both(np.array([steady.params[name] for name in function.names]))
    rows = [list(steady.params).index(name) for name in function.names]
    return np.asarray(values), np.asarray(slopes) @ steady.jacobian[rows]


def _in_periods(steady: Steady, findings: Findings, ratio: float) -> Model:
    """Bins of experience are counted anew. A restriction stays if it means the same in any unit."""

    def recounted(value: Any) -> Any:
        if not isinstance(value, ByExperience):
            return value
        return ByExperience(sorted({math.ceil(edge * ratio) for edge in value.edges}) or [0])

    components = [rebuilt(each, recounted) for each in steady.model.components]
    fix = {
        name: value
        for name, value in steady.params.items()
        if findings.flags.get(name) == "fixed" and "[h=" not in name
        if value == 0 or (value == 1 and name.rpartition(".")[2] == "rho")
    }
    return Model(components, name=steady.model.name).restrict(fix=fix)


def _with_errors(
    converted: Findings, estimate: Estimate, slopes: np.ndarray, source: Findings
) -> Findings:
    """The delta method, through the implied moments and the refit."""
    if source.cov is None and source.draws is None:
        return replace(converted, errors="none, since the original fit has none")
    to_listed = estimate.problem.bound.listed_derivative(estimate.x)
    gradient = to_listed @ estimate.sensitivity().T @ slopes
    spread = source.cov if source.draws is None else np.nan_to_num(covariance(source))
    loose = np.array(list(converted.params))[~determined(source, gradient)]
    return replace(
        converted,
        cov=gradient @ spread @ gradient.T,
        flags=dict.fromkeys(loose.tolist(), "not identified") | dict(converted.flags),
        errors="delta method, from the original fit's",
    )
