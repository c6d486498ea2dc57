"""A process at another frequency: the same model, fitted to the covariances that it implies."""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Estimate, minimize, pose
from jaxcov.distance.estimator import report_on
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice
from jaxcov.inference.delta import determined
from jaxcov.inference.findings import Findings
from jaxcov.inference.uncertainty import covariance
from jaxcov.models.model import Model, restrictions_of
from jaxcov.models.profiles import ByExperience
from jaxcov.models.steady import rebuilt
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import Index
from jaxcov.moments.pools import Pools, Scheme
from jaxcov.periods import PER_YEAR, Calendar
from jaxcov.report.macro.steady import Label, SteadyModel, hold_still, loss_notices
from jaxcov.runtime.precision import in_float64

# The refit matches at least this many long periods, so that a short panel still identifies it.
_FEWEST_PERIODS = 6
_IMPLIED = Notice("implied", "These moments are the original fit's, not data.", warning=False)


@in_float64
def convert(
    findings: Findings,
    unit: str,
    observed: str,
    period: Label,
    cohort: Label,
    accepted: frozenset[str],
) -> Findings:
    """Restate a fit by another `unit` of time.

    The two processes are made to agree on one cohort's covariances at the longer of the two
    periods, whose earnings are `observed` as the "mean" or the "last" of the shorter ones.
    """
    if str(unit)[:1].isdigit():
        raise JaxcovError(
            f"A process is by year, quarter or month, not {unit!r}. For periods of several years, "
            f"make a Markov chain with {option('step')}."
        )
    require_choice("period", unit, PER_YEAR)
    require_choice("way of observing", observed, ("mean", "last"))
    steady = hold_still(findings, period, cohort)
    if restrictions_of(steady.model).tie:
        raise JaxcovError("A tie that reads h counts the fit's periods, and can't be converted.")
    held_notices = vetted(steady.notices, accepted)
    old = steady.grid.calendar
    new = Calendar(PER_YEAR[unit])
    if new == old:
        raise JaxcovError(f"This process is already by {unit}. Choose another period.")

    long, short = sorted((old, new), key=lambda each: each.per_year)
    length = max(steady.ages * long.per_year // old.per_year, _FEWEST_PERIODS)
    designs = _designs(long, short, length, observed, steady.grid.differenced)
    values, jacobian = _implied_moments(steady, designs[old])
    model = _in_new_periods(steady, findings, new.per_year / old.per_year)
    moments = replace(designs[new], values=values)
    problem = pose(model, moments, constrained=findings.constrained)
    estimate = minimize(problem)
    converted = report_on(estimate, se=None)

    gap = np.abs(estimate.residuals).max() / np.abs(values).max()
    how = f"the mean of its {short.unit}s" if observed == "mean" else f"its last {short.unit}"
    remark = (
        f"Each {long.unit} is {how}. Over {length} {long.unit}s from entry, the two processes' "
        f"covariances differ by at most {gap:.2%} of the largest variance."
    )
    return replace(
        _with_standard_errors(converted, estimate, jacobian, findings),
        estimator=f"converted from {old.unit}s to {unit}s, after {findings.estimator}",
        notices=(_IMPLIED, *loss_notices(steady, False), *held_notices, *converted.notices),
        objective=None,
        refitter=None,  # these moments are a model's, and no data
        unconstrained=None,
        remarks={"Conversion": remark},
        details={"conversion": {"from": old.unit, "to": unit, "observed": observed, "gap": gap}},
    )


def _designs(
    long: Calendar, short: Calendar, length: int, observed: str, differences: bool
) -> dict[Calendar, CovarianceSet]:
    """Lay out one cohort's moments by long period, as a model on either calendar sees them."""
    ratio = short.per_year // long.per_year
    waves = np.arange(length)
    coarse = _cohort(long, waves, differences)
    if observed == "mean":
        return {long: coarse, short: coarse.time_aggregated(short.unit)}
    last_short_periods = ratio * waves + ratio - 1
    return {long: coarse, short: _cohort(short, last_short_periods, differences)}


def _cohort(
    calendar: Calendar, waves: Int[np.ndarray, " waves"], differences: bool
) -> CovarianceSet:
    """Lay out every moment of a cohort that enters in period 0, with no values yet."""
    dates = waves[1:] if differences else waves
    early, late = np.triu_indices(len(dates))
    s = dates[early]
    t = dates[late]
    # The list of waves begins at entry, where processes on the sample's clock start.
    listed = tuple(np.union1d(waves, 0).tolist())
    scheme = Scheme(calendar, listed, "experience", differences, has_experience=True)
    zero = np.zeros_like(s)
    pools = Pools(np.arange(len(s)), zero, zero, s, t, share=np.ones(len(s)))
    return CovarianceSet(scheme, Index.of_one_variable(zero, s, t), np.zeros(len(s)), None, pools)


def _implied_moments(
    steady: SteadyModel, design: CovarianceSet
) -> tuple[Float[np.ndarray, " moments"], Float[np.ndarray, "moments fitted"]]:
    """Work out the model's moments, and their Jacobian in the original fit's parameters."""
    function = steady.model.moment_function(design)
    unseen = [name for name in function.names if name not in steady.params]
    if unseen:
        raise JaxcovError(
            f"The conversion needs {listing(unseen)}, which the fit does not have. Fit levels, "
            "with bins of experience that the data reaches."
        )

    def twice(params: jax.Array) -> tuple[jax.Array, jax.Array]:
        moments = function(params)
        return moments, moments  # one to differentiate, and one to keep

    params = np.array([steady.params[name] for name in function.names])
    jacobian, values = jax.jit(jax.jacfwd(twice, has_aux=True))(params)
    assert steady.jacobian is not None
    rows = [list(steady.params).index(name) for name in function.names]
    return np.asarray(values), np.asarray(jacobian) @ steady.jacobian[rows]


def _in_new_periods(steady: SteadyModel, findings: Findings, ratio: float) -> Model:
    """Restate the model for periods of which `ratio` make an old one.

    Bins of experience are counted anew. A fixed value stays if it means the same in any unit.
    """

    def recounted(value: object) -> object:
        if not isinstance(value, ByExperience):
            return value
        edges = sorted({math.ceil(edge * ratio) for edge in value.edges})
        return ByExperience(edges or [0])

    components = [rebuilt(each, recounted) for each in steady.model.components]
    fix = {}
    for name, value in steady.params.items():
        if findings.flags.get(name) != "fixed" or "[h=" in name:  # a bin's name changes
            continue
        is_unit_root = value == 1 and name.rpartition(".")[2] == "rho"
        if value == 0 or is_unit_root:
            fix[name] = value
    return Model(components, name=steady.model.name).restrict(fix=fix)


def _with_standard_errors(
    converted: Findings,
    estimate: Estimate,
    of_moments: Float[np.ndarray, "moments fitted"],
    source: Findings,
) -> Findings:
    """Carry the original fit's covariance to the converted one, by the delta method (22).

    The Jacobian is the refit's sensitivity (20) times `of_moments`, that of the implied moments.
    """
    if source.cov is None and source.draws is None:
        return replace(converted, errors="none, since the original fit has none")
    to_listed = estimate.problem.bound.listed_derivative(estimate.x)
    jacobian = to_listed @ estimate.sensitivity().T @ of_moments
    source_cov = source.cov if source.draws is None else np.nan_to_num(covariance(source))
    unidentified = np.array(list(converted.params))[~determined(source, jacobian)]
    return replace(
        converted,
        cov=jacobian @ source_cov @ jacobian.T,
        flags=dict.fromkeys(unidentified.tolist(), "not identified") | dict(converted.flags),
        errors="delta method, from the original fit's",
    )
