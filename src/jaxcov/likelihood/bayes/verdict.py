"""Whether the chains can be trusted."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxcov.errors import Notice, listing, option
from jaxcov.inference.findings import Convergence
from jaxcov.likelihood.bayes import mixing
from jaxcov.likelihood.bayes.chains import Run
from jaxcov.likelihood.bayes.lengths import Lengths
from jaxcov.methods import Sampling

# A higher R-hat, or a smaller effective sample size, draws a warning (Vehtari and others, 2021).
_DOUBTFUL_R_HAT = 1.01
_FEW_DRAWS = 400
# Beyond this the chains disagree, and the fit has failed.
_FAILED_R_HAT = 1.1
_MEASURES = {
    "r_hat": mixing.r_hat,
    "ess_bulk": mixing.bulk_size,
    "ess_tail": mixing.tail_size,
    "mc_error": mixing.monte_carlo_error,
}

# The value of each measure, by parameter.
Measures = dict[str, dict[str, float]]


def measure(draws: Mapping[str, Float[np.ndarray, "chains draws"]]) -> Measures:
    """Measure how each parameter mixed. One that other fixed values hold at 0 is left out."""
    moving = {name: values for name, values in draws.items() if values.any()}
    measures = {}
    for label, function in _MEASURES.items():
        measures[label] = {name: function(values) for name, values in moving.items()}
    return measures


def judge(
    measures: Measures, run: Run, lengths: Lengths, method: Sampling
) -> tuple[Convergence, list[Notice]]:
    """Say whether the chains converged, and warn of poor mixing and of divergences."""
    r_hat = measures["r_hat"]
    sizes = {name: min(measures["ess_bulk"][name], measures["ess_tail"][name]) for name in r_hat}
    worst = max(r_hat.values(), default=1.0)
    fewest = min(sizes.values(), default=0.0)
    converged = bool(worst <= _FAILED_R_HAT)
    evidence = (
        f"R-hat is at most {worst:.3f}, and effective sample sizes are at least {fewest:.0f}."
    )

    notices = []
    poor = [name for name in r_hat if r_hat[name] > _DOUBTFUL_R_HAT or sizes[name] < _FEW_DRAWS]
    if poor:
        verdict = "mixed poorly" if converged else "did not converge"
        remedy = f"Raise {option('draws')}"
        if method.mixes_better is not None:
            remedy += f", or use {option('method', method.mixes_better)}"
        message = (
            f"The chains {verdict} for {listing(poor)}. {evidence} They should be below "
            f"{_DOUBTFUL_R_HAT} and above {_FEW_DRAWS}. {remedy}."
        )
        notices.append(Notice("poor_mixing" if converged else "not_converged", message))
    diverged = int(run.diverged.sum())
    if diverged:
        message = (
            f"{diverged:,} of {run.diverged.size:,} trajectories diverged or met a constraint, so "
            f"part of the posterior may be missed. Compare with {option('method', 'mh')}, or "
            "tighten the priors."
        )
        notices.append(Notice("divergences", message))

    convergence = Convergence(
        converged=converged,
        message=evidence,
        iterations=lengths.warmup + lengths.draws,
        starts=lengths.chains,
        starts_agreeing=lengths.chains if converged else 0,
        relative_gradient=math.nan,
        condition_number=math.nan,
    )
    return convergence, notices
