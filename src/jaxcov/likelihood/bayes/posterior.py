"""A whole Bayesian fit: the chains, their summaries, and the evidence that they mixed."""

from importlib.util import find_spec

import numpy as np

from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.inference.diagnosis import data_notices
from jaxcov.inference.findings import Findings
from jaxcov.likelihood.bayes import gibbs
from jaxcov.likelihood.bayes.chains import Run
from jaxcov.likelihood.bayes.hierarchy import DISPERSIONS, describe_dispersions
from jaxcov.likelihood.bayes.mixtures import describe_mixtures, mixture_extras, mixture_sizes
from jaxcov.likelihood.bayes.mode import approximate
from jaxcov.likelihood.bayes.process import term_order
from jaxcov.likelihood.bayes.space import NamedSpace, build_space
from jaxcov.likelihood.bayes.verdict import judge, measure
from jaxcov.likelihood.maximum import Climb
from jaxcov.likelihood.ml import common_findings, engine_words, find_peak, mean_records, structure
from jaxcov.likelihood.options import Lengths, Sampling
from jaxcov.likelihood.surface import Surface, information_factor
from jaxcov.models.invertible import make_invertible
from jaxcov.runtime.memory import require_memory

_NAMES = {"mh": "Metropolis-Hastings", "nuts": "NUTS", "gibbs": "Gibbs sampling"}


def sample_posterior(
    surface: Surface, method: str, seed: int, options: Sampling, max_iterations: int
) -> Findings:
    require_count("The seed", seed, 0)
    _require_supported(surface, method)
    bound, lengths, sizes = surface.bound, options.lengths(method), mixture_sizes(options.mixture)
    order = term_order(surface.model, bound) if method == "gibbs" else ()
    shapes, hierarchical = mixture_extras(sizes), bool(options.hierarchical)
    extras = shapes | (DISPERSIONS if hierarchical else {})
    named = build_space(bound, surface.variance, options.priors or {}, extras)
    require_memory(
        80 * lengths.chains * max(lengths.draws, lengths.warmup) * (len(named.priors) + 2),
        f"Keeping {lengths.chains * lengths.draws:,} draws",
        "Use fewer draws",
    )
    peak = find_peak(surface, max_iterations).climb
    near = approximate(surface, named.space, peak, np.array([e.start for e in extras.values()]))
    if method == "gibbs":
        chains = gibbs.start_chains(near, order, sizes, hierarchical, lengths.chains, int(seed))
    else:
        from jaxcov.likelihood.bayes import marginal

        chains = marginal.start_chains(method, near, lengths.chains, int(seed))
    run = chains.sample(lengths)
    of_mixtures, dispersions = np.split(run.extras, [len(shapes)], axis=-1)
    described = describe_mixtures(of_mixtures, sizes), describe_dispersions(dispersions)
    return _findings(surface, method, int(seed), lengths, named, peak, run, *described)


def _require_supported(surface: Surface, method: str) -> None:
    if method != "gibbs" and find_spec("blackjax") is None:
        raise JaxcovError(
            f'{option("method", method)} needs blackjax. Install it with pip install ".[bayes]" '
            f"in jaxcov's folder, or use {option('method', 'gibbs')} or ml."
        )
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
    method: str,
    seed: int,
    lengths: Lengths,
    named: NamedSpace,
    peak: Climb,
    run: Run,
    mixtures: dict[str, np.ndarray],
    spreads: dict[str, np.ndarray],
) -> Findings:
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
        method=method,
        estimator=f"posterior means from {_NAMES[method]}, {how}",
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
