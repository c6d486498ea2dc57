"""The one place that knows which code a method runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.findings import Findings
from jaxcov.methods import (
    MaximumLikelihood,
    Method,
    MinimumDistance,
    Request,
    Sampling,
    SimulatedMoments,
)
from jaxcov.models.markov import has_markov_state
from jaxcov.models.model import Model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.people.histories import People

Estimator = Callable[[Model, CovarianceSet | People | None, Any, Request], Findings]


def estimate(
    model: Model, data: CovarianceSet | People | None, method: Method, request: Request
) -> Findings:
    """Fit a model to moments, to a panel, or to the method's own targets. It issues no warning."""
    # Simulated moments fit a non-linear process as they do any other.
    needs_grid = has_markov_state(model) and not method.simulates
    estimator = _on_grid(model, method) if needs_grid else _estimator(method)
    return estimator(model, data, method, request)


def usual_method(model: Model) -> str:
    """Name the method of a fit that asks for none."""
    return MaximumLikelihood.name if has_markov_state(model) else MinimumDistance.name


def _on_grid(model: Model, method: Method) -> Estimator:
    """Return the likelihood of a non-linear process, or refuse any other method."""
    if not isinstance(method, MaximumLikelihood):
        raise JaxcovError(
            f"The model {model.name} is not linear, so {option('method', method.name)} cannot fit "
            f"it. Use {option('method', 'ml')}, which is its default."
        )
    from jaxcov.likelihood.nonlinear.estimator import fit_on_grid

    return fit_on_grid


def _estimator(method: Method) -> Estimator:
    """Each is imported when it is used, since loading them all would delay every fit."""
    if isinstance(method, SimulatedMoments):
        from jaxcov.smm.estimator import fit_by_simulation

        return fit_by_simulation
    if isinstance(method, MaximumLikelihood):
        from jaxcov.likelihood.estimators import fit_by_likelihood

        return fit_by_likelihood
    if isinstance(method, Sampling):
        from jaxcov.likelihood.bayes import posterior
        from jaxcov.likelihood.estimators import fit_by_sampling

        samplers: dict[str, Callable[..., Findings]] = {
            "mh": posterior.sample_by_metropolis,
            "nuts": posterior.sample_by_nuts,
            "gibbs": posterior.sample_by_gibbs,
        }
        return partial(fit_by_sampling, samplers[method.name])
    from jaxcov.distance.estimator import fit_by_distance

    return fit_by_distance
