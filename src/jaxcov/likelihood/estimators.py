"""The one way in: from a model, the panel behind some moments and a method, to findings."""

from collections.abc import Callable, Mapping
from functools import cache, partial

from jaxcov.errors import JaxcovError, option, require_choice, require_count
from jaxcov.inference.findings import Findings
from jaxcov.inference.solver import MAX_ITERATIONS
from jaxcov.likelihood.device import on_cpu_by_default
from jaxcov.likelihood.ml import fit_by_likelihood
from jaxcov.likelihood.options import METHODS, Sampling
from jaxcov.likelihood.surface import build_surface
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.precision import in_float64


@in_float64
@on_cpu_by_default
def estimate(
    model: Model,
    moments: MomentSet,
    method: str = "ml",
    seed: int = 0,
    *,
    constrained: bool = True,
    admissible: bool = False,
    se: str | None = "sandwich",
    intervals: str = "wald",
    max_iterations: int = MAX_ITERATIONS,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    priors: Mapping[str, str] | None = None,
    mixture: int | Mapping[str, int] | None = None,
    hierarchical: bool | None = None,
    repeated: bool = False,
) -> Findings:
    """The options are those of `jaxcov.fit`. Nothing is printed, and no warning is issued.

    A second panel of the same design compiles nothing new, whoever is missing from it. If many
    will follow, `repeated` compiles for longer, so that each runs sooner.
    """
    require_choice("method", method, METHODS)
    require_count("max_iterations", max_iterations, 1)
    if se not in ("robust", "sandwich", None):
        raise JaxcovError(
            f"{option('se', se)} does not apply to {option('method', method)}. Use robust, "
            "sandwich or none."
        )
    sampling = Sampling(chains, draws, warmup, priors, mixture, hierarchical)
    sampling.refuse_unused(method)
    if method != "ml" and not constrained:
        raise JaxcovError(
            f"A posterior is over real random processes, so {option('unconstrained', True)} does "
            f"not apply to {option('method', method)}. Remove it, or use {option('method', 'ml')}."
        )
    surface = build_surface(
        model, moments, constrained=constrained, admissible=admissible and method == "ml"
    )
    if method == "ml":
        surface = (surface if repeated else surface.for_one_fit()).for_its_maximum()
        return fit_by_likelihood(surface, se, intervals, max_iterations)
    from jaxcov.likelihood.bayes.posterior import sample_posterior

    return sample_posterior(surface, method, seed, sampling, max_iterations)


def unconstrained_refit(
    findings: Findings, repeated: bool = False
) -> Callable[[], Findings] | None:
    """It runs once at most. None for a loaded fit, which has no panel."""
    if findings.model is None or findings.moments.sample is None:
        return None
    return cache(
        partial(estimate, findings.model, findings.moments, constrained=False, repeated=repeated)
    )
