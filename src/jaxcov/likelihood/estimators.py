"""The two estimators here: from a model, a panel and a method's options, to findings.

A second panel of the same design compiles nothing new, whoever is missing from it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import TypeVar

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.covariates import suited_to
from jaxcov.inference.entry import require_entry_known
from jaxcov.inference.findings import Findings
from jaxcov.likelihood.bayes.named_shocks import for_the_sampler
from jaxcov.likelihood.device import chosen_device, running_on
from jaxcov.likelihood.ml import maximum_likelihood
from jaxcov.likelihood.surface import Surface, build_surface
from jaxcov.methods import (
    FitOptions,
    Gibbs,
    MaximumLikelihood,
    Request,
    Sampling,
    require_plain_errors,
)
from jaxcov.models.model import Model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import as_covariances
from jaxcov.people.histories import People
from jaxcov.runtime.precision import in_float64

_Sampling = TypeVar("_Sampling", bound=Sampling)


@in_float64
def fit_by_likelihood(
    model: Model, data: CovarianceSet | People | None, method: MaximumLikelihood, request: Request
) -> Findings:
    """Gaussian maximum likelihood. Moments say which means the panel behind them has."""
    options = request.options
    require_plain_errors(method, options)
    moments = suited_to(model, as_covariances(data), by_person=True)
    require_entry_known(model, moments, request.accepted)
    device = chosen_device(method.device)
    with running_on(device):
        surface = build_surface(
            model, moments, constrained=options.constrained, admissible=options.admissible_only
        )
        if not request.repeated:
            surface = surface.for_one_fit()
        findings = maximum_likelihood(surface.for_its_maximum(), options, device)
    # Only Wald's test asks for this refit, and it goes with the plain sandwich.
    for_wald = FitOptions(unconstrained=True, se="sandwich", intervals="wald")
    refit = partial(fit_by_likelihood, model, moments, method, replace(request, options=for_wald))
    return replace(findings, unconstrained=cache(refit))


@in_float64
def fit_by_sampling(
    sample: Callable[[Surface, _Sampling, Request], Findings],
    model: Model,
    data: CovarianceSet | People | None,
    method: _Sampling,
    request: Request,
) -> Findings:
    """The posterior, by one of the functions in `bayes.posterior`."""
    require_plain_errors(method, request.options)
    if isinstance(method, Gibbs):
        model, method = for_the_sampler(model, method)  # type: ignore[assignment]
    if method.needs_blackjax and find_spec("blackjax") is None:
        raise JaxcovError(
            f"{option('method', method.name)} needs blackjax. Install it with pip install "
            f'".[bayes]" in jaxcov\'s folder, or use {option("method", "gibbs")} or ml.'
        )
    if request.options.unconstrained:
        raise JaxcovError(
            f"A posterior is over real random processes, so {option('unconstrained', True)} does "
            f"not apply to {option('method', method.name)}. Remove it, or use "
            f"{option('method', 'ml')}."
        )
    moments = suited_to(model, as_covariances(data), by_person=True)
    require_entry_known(model, moments, request.accepted)
    with running_on(chosen_device(method.device)):
        return sample(build_surface(model, moments), method, request)
