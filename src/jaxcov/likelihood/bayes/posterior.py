"""A whole Bayesian fit: the chains, their summaries, and the evidence that they mixed."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.inference.diagnosis import data_notices
from jaxcov.inference.findings import Findings
from jaxcov.likelihood.bayes import gibbs
from jaxcov.likelihood.bayes.chains import Chains, Run
from jaxcov.likelihood.bayes.hierarchy import DISPERSIONS, describe_dispersions
from jaxcov.likelihood.bayes.lengths import Lengths
from jaxcov.likelihood.bayes.mixtures import describe_mixtures, mixture_extras, mixture_sizes
from jaxcov.likelihood.bayes.mode import Approximation, approximate
from jaxcov.likelihood.bayes.process import term_order
from jaxcov.likelihood.bayes.space import Extra, NamedSpace, build_space
from jaxcov.likelihood.bayes.verdict import judge, measure
from jaxcov.likelihood.maximum import Climb
from jaxcov.likelihood.ml import common_findings, engine_words, find_peak, mean_records, structure
from jaxcov.likelihood.surface import Surface, information_factor
from jaxcov.methods import Gibbs, Request, Sampling
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.memory import require_memory

# Chains take longer to mix over the shapes of shocks that are not normal.
_DRAWS_WITH_SHAPES = 5000

StartChains = Callable[[Approximation, int, int], Chains]  # from their number and a seed
DrawsByName = dict[str, Float[np.ndarray, "chains draws"]]


class _Sampled(NamedTuple):
    lengths: Lengths
    space: NamedSpace
    peak: Climb  # of the likelihood, around which the chains began
    run: Run


def sample_by_metropolis(surface: Surface, method: Sampling, request: Request) -> Findings:
    from jaxcov.likelihood.bayes.marginal import metropolis_chains

    sampled = _sample(surface, method, request, metropolis_chains, {})
    return _findings(surface, method, int(request.seed), sampled, {}, {})


def sample_by_nuts(surface: Surface, method: Sampling, request: Request) -> Findings:
    from jaxcov.likelihood.bayes.marginal import nuts_chains

    sampled = _sample(surface, method, request, nuts_chains, {})
    return _findings(surface, method, int(request.seed), sampled, {}, {})


def sample_by_gibbs(surface: Surface, method: Gibbs, request: Request) -> Findings:
    """It also draws the shapes of any mixtures, and the dispersion of variances by person."""
    sizes = mixture_sizes(method.mixture)
    order = term_order(surface.model, surface.bound)
    shapes = mixture_extras(sizes)
    hierarchical = bool(method.hierarchical)
    extras = shapes | DISPERSIONS if hierarchical else shapes

    def start_chains(near: Approximation, n_chains: int, seed: int) -> Chains:
        return gibbs.start_chains(near, order, sizes, hierarchical, n_chains, seed)

    sampled = _sample(surface, method, request, start_chains, extras)
    of_mixtures, of_dispersions = np.split(sampled.run.extras, [len(shapes)], axis=-1)
    mixtures = describe_mixtures(of_mixtures, sizes)
    dispersions = describe_dispersions(of_dispersions)
    return _findings(surface, method, int(request.seed), sampled, mixtures, dispersions)


def _sample(
    surface: Surface,
    method: Sampling,
    request: Request,
    start_chains: StartChains,
    extras: Mapping[str, Extra],
) -> _Sampled:
    """Run the chains. `extras` are parameters of the sampler's own, beside the model's."""
    require_count("The seed", request.seed, 0)
    _require_simple_sample(surface)
    lengths = Lengths.of(method, _DRAWS_WITH_SHAPES if extras else method.usual_draws)
    named = build_space(surface.bound, surface.variance, method.priors or {}, extras)
    require_memory(
        80 * lengths.chains * max(lengths.draws, lengths.warmup) * (len(named.priors) + 2),
        f"Keeping {lengths.chains * lengths.draws:,} draws",
        "Use fewer draws",
    )
    peak = find_peak(surface, request.options.max_iterations).climb
    extra_starts = np.array([extra.start for extra in extras.values()])
    near = approximate(surface, named.space, peak, extra_starts)
    chains = start_chains(near, lengths.chains, int(request.seed))
    return _Sampled(lengths, named, peak, chains.sample(lengths))


def _require_simple_sample(surface: Surface) -> None:
    histories = surface.data.histories
    for name, column in (("person_weight", histories.weight), ("cluster", histories.cluster)):
        if column is not None:
            raise JaxcovError(
                f"A posterior treats people as independent and equally likely to be sampled, so it "
                f"cannot honour {option(name)}. Remove that, or use {option('method', 'ml')}, "
                "whose errors allow for it."
            )


def _findings(
    surface: Surface,
    method: Sampling,
    seed: int,
    sampled: _Sampled,
    mixtures: DrawsByName,
    spreads: DrawsByName,
) -> Findings:
    lengths, named, peak, run = sampled
    bound = surface.bound
    x = make_invertible(bound, run.x)
    values = bound.listed_values(x)
    draws = dict(zip(bound.listed, np.moveaxis(values, -1, 0), strict=True)) | mixtures | spreads
    mixing = measure({name: each for name, each in draws.items() if name not in bound.fixed})
    convergence, notices = judge(mixing, run, lengths, method)
    centre = bound.to_coordinates(bound.to_parameters(x).mean(axis=(0, 1)))
    varies = np.array([name not in bound.fixed for name in bound.listed])
    cov = np.atleast_2d(np.cov(values.reshape(-1, len(varies)), rowvar=False))
    priors = {name: str(prior) for name, prior in named.priors.items()}
    added = ["mixtures of normals"] * bool(mixtures) + ["variances by person"] * bool(spreads)
    how = f"with {' and '.join(added)}" if added else engine_words(surface)
    errors = "the posterior's standard deviations, with equal-tailed intervals"
    if surface.moments.controls:
        errors += "; the first stage is taken as known"
    sampler = {"seed": seed, **vars(lengths), "divergences": int(run.diverged.sum())}
    sampler["acceptance"] = float(run.acceptance[..., 0].mean())
    return Findings(
        **common_findings(surface, centre),
        method=method.name,
        estimator=f"posterior means from {method.title}, {how}",
        flags=dict.fromkeys(bound.fixed, "fixed"),
        cov=cov * varies * varies[:, None],
        flat=np.zeros((0, len(varies))),
        errors=errors,
        convergence=convergence,
        notices=(
            *notices,
            *data_notices(bound, surface.moments),
            *surface.data.notices,
            *_identification(surface, peak),
        ),
        posterior=draws | {"diverging": run.diverged, "acceptance_rate": run.acceptance[..., 0]},
        details={
            "priors": priors,
            "sampler": sampler,
            **mixing,
            "mixture": {name: float(each.mean()) for name, each in mixtures.items()},
            "hierarchy": {name: float(each.mean()) for name, each in spreads.items()},
            "means": mean_records(surface, run.means),
        },
        remarks=_remarks(seed, lengths, priors, {"Mixtures": mixtures, "By person": spreads}),
    )


def _identification(surface: Surface, peak: Climb) -> list[Notice]:
    flat = structure(surface, peak.point, information_factor(peak.information)).in_flat
    if not flat.any():
        return []
    names = listing(np.array(surface.bound.names)[flat], 20)
    message = f"Covariances cannot separate {names}, so the priors decide much about them."
    return [Notice("not_identified", message)]


def _remarks(
    seed: int, lengths: Lengths, priors: dict[str, str], shapes: dict[str, dict[str, np.ndarray]]
) -> dict[str, str]:
    sharing: dict[tuple[str, str], list[str]] = {}
    for name, prior in priors.items():
        sharing.setdefault((name.partition("[")[0], prior), []).append(name)
    stated = [
        f"{names[0] if len(names) == 1 else f'{len(names)} of {stem}[...]'} ~ {prior}"
        for (stem, prior), names in sharing.items()
    ]
    lines = {
        "Chains": f"{lengths.chains} of {lengths.draws:,} draws, each after a warm-up of "
        f"{lengths.warmup:,}; seed {seed}",
        "Priors": "; ".join(stated),
    }
    return lines | {
        title: ", ".join(
            f"{n} {v.mean():.3g} ({v.std():.2g})" for n, v in own.items() if "[" not in n
        )
        for title, own in shapes.items()
        if own
    }
