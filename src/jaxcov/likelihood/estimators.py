"""The one way in: from a model, the panel behind some moments and a method, to findings."""

from collections.abc import Mapping

from jaxcov.errors import JaxcovError, require_choice, require_count
from jaxcov.inference.findings import Findings
from jaxcov.inference.hypotheses import Release
from jaxcov.inference.identification import snap_to_bounds
from jaxcov.inference.solver import MAX_ITERATIONS
from jaxcov.inference.weights import typical_variance
from jaxcov.likelihood.ml import fit_by_likelihood
from jaxcov.likelihood.options import METHODS, Sampling
from jaxcov.likelihood.surface import build_surface
from jaxcov.models.binding import bind
from jaxcov.models.model import Model
from jaxcov.moments.moments import Moments
from jaxcov.runtime.precision import in_float64


@in_float64
def estimate(
    model: Model,
    moments: Moments,
    method: str = "ml",
    seed: int = 0,
    *,
    constrained: bool = True,
    se: str | None = "sandwich",
    max_iterations: int = MAX_ITERATIONS,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    priors: Mapping[str, str] | None = None,
    mixture: int | Mapping[str, int] | None = None,
) -> Findings:
    """The options are those of `jaxcov.fit`. Nothing is printed, and no warning is issued.

    A second panel of the same design compiles nothing new, whoever is missing from it.
    """
    require_choice("method", method, METHODS)
    require_count("max_iterations", max_iterations, 1)
    if se not in ("sandwich", None):
        raise JaxcovError(f"--se {se} does not apply to --method {method}. Use sandwich or none.")
    sampling = Sampling(chains, draws, warmup, priors, mixture)
    sampling.refuse_unused(method)
    if method != "ml" and not constrained:
        raise JaxcovError(
            f"A posterior is over real random processes, so --unconstrained does not apply to "
            f"--method {method}. Remove it, or use --method ml."
        )
    surface = build_surface(model, moments, constrained=constrained)
    if method == "ml":
        return fit_by_likelihood(surface, se, max_iterations)
    from jaxcov.likelihood.bayes.posterior import sample_posterior

    return sample_posterior(surface, method, seed, sampling, max_iterations)


@in_float64
def release(findings: Findings) -> Release | None:
    """For a maximum-likelihood fit. None for a loaded one, which has no panel."""
    model, moments = findings.model, findings.moments
    if model is None or moments._sample is None:
        return None
    cell_map, grid = moments._cells
    bound = bind(model, cell_map.cells, grid, constrained=findings.constrained)
    x = snap_to_bounds(bound, bound.coordinates(findings.params), typical_variance(moments))
    return Release(bound, x, lambda: estimate(model, moments, constrained=False))
