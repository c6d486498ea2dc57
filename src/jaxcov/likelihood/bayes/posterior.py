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
# Memory is set aside for ten copies of each number that is drawn.
_BYTES_PER_NUMBER = 80

StartChains = Callable[[Approximation, int, int], Chains]  # from their number and a seed
DrawsByName = dict[str, Float[np.ndarray, "chains draws"]]


class _Sampled(NamedTuple):
    """The chains after they have run, with what they were started from."""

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
    """Sample the posterior, with the shapes of any mixtures and the dispersion of variances."""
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
    draws_held = lengths.chains * max(lengths.draws, lengths.warmup)
    require_memory(
        _BYTES_PER_NUMBER * draws_held * (len(named.priors) + 2),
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
                "whose standard errors allow for it."
            )


def _findings(
    surface: Surface,
    method: Sampling,
    seed: int,
    sampled: _Sampled,
    mixtures: DrawsByName,
    dispersions: DrawsByName,
) -> Findings:
    """Summarise the draws, and judge whether the chains converged."""
    lengths, named, peak, run = sampled
    bound = surface.bound
    x = make_invertible(bound, run.x)
    values = bound.listed_values(x)
    draws = dict(zip(bound.listed, np.moveaxis(values, -1, 0), strict=True))
    draws |= mixtures | dispersions
    mixing = measure({name: each for name, each in draws.items() if name not in bound.fixed})
    convergence, notices = judge(mixing, run, lengths, method)

    posterior_means = bound.to_parameters(x).mean(axis=(0, 1))
    varies = np.array([name not in bound.fixed for name in bound.listed])
    of_all_chains = values.reshape(-1, len(varies))
    cov = np.atleast_2d(np.cov(of_all_chains, rowvar=False))

    priors = {name: str(prior) for name, prior in named.priors.items()}
    errors = "the posterior's standard deviations, with equal-tailed intervals"
    if surface.moments.controls:
        errors += "; the first stage is taken as known"
    acceptance = run.acceptance[..., 0]
    sampler = {
        "seed": seed,
        **vars(lengths),
        "divergences": int(run.diverged.sum()),
        "acceptance": float(acceptance.mean()),
    }
    return Findings(
        **common_findings(surface, bound.to_coordinates(posterior_means)),
        method=method.name,
        estimator=_estimator_words(surface, method, mixtures, dispersions),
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
        posterior=draws | {"diverging": run.diverged, "acceptance_rate": acceptance},
        details={
            "priors": priors,
            "sampler": sampler,
            **mixing,
            "mixture": {name: float(each.mean()) for name, each in mixtures.items()},
            "hierarchy": {name: float(each.mean()) for name, each in dispersions.items()},
            "means": mean_records(surface, run.means),
        },
        remarks=_remarks(seed, lengths, priors, mixtures, dispersions),
    )


def _estimator_words(
    surface: Surface, method: Sampling, mixtures: DrawsByName, dispersions: DrawsByName
) -> str:
    added = []
    if mixtures:
        added.append("mixtures of normals")
    if dispersions:
        added.append("variances by person")
    how = f"with {' and '.join(added)}" if added else engine_words(surface)
    return f"posterior means from {method.title}, {how}"


def _identification(surface: Surface, peak: Climb) -> list[Notice]:
    """Warn of parameters along which the likelihood is flat."""
    flat = structure(surface, peak.point, information_factor(peak.information)).in_flat
    if not flat.any():
        return []
    names = listing(np.array(surface.bound.names)[flat], 20)
    message = f"Covariances cannot separate {names}, so the priors decide much about them."
    return [Notice("not_identified", message)]


def _remarks(
    seed: int,
    lengths: Lengths,
    priors: dict[str, str],
    mixtures: DrawsByName,
    dispersions: DrawsByName,
) -> dict[str, str]:
    """Write the lines that a posterior adds to the printed summary."""
    lines = {
        "Chains": f"{lengths.chains} of {lengths.draws:,} draws, each after a warm-up of "
        f"{lengths.warmup:,}; seed {seed}",
        "Priors": _priors_words(priors),
    }
    if mixtures:
        lines["Mixtures"] = _draws_words(mixtures)
    if dispersions:
        lines["By person"] = _draws_words(dispersions)
    return lines


def _priors_words(priors: dict[str, str]) -> str:
    """State each prior, once for all the members of a stem that share it."""
    sharing: dict[tuple[str, str], list[str]] = {}
    for name, prior in priors.items():
        stem = name.partition("[")[0]
        sharing.setdefault((stem, prior), []).append(name)
    stated = []
    for (stem, prior), names in sharing.items():
        subject = names[0] if len(names) == 1 else f"{len(names)} of {stem}[...]"
        stated.append(f"{subject} ~ {prior}")
    return "; ".join(stated)


def _draws_words(draws: DrawsByName) -> str:
    """Give the posterior mean and standard deviation of each quantity that has no index."""
    shown = {name: each for name, each in draws.items() if "[" not in name}
    return ", ".join(f"{name} {each.mean():.3g} ({each.std():.2g})" for name, each in shown.items())
