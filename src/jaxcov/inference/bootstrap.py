"""The bootstrap over people or clusters."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import Notice, listing
from jaxcov.inference.diagnosis import status_words
from jaxcov.inference.findings import Draws, Findings
from jaxcov.inference.identification import binding_inequalities, snap_to_bounds
from jaxcov.inference.refitting import Refitter, Resampling
from jaxcov.inference.resampling import require_resampling
from jaxcov.models.bound import BoundModel
from jaxcov.models.invertible import make_invertible
from jaxcov.solve.marquardt import Status

# The bootstrap and the sandwich disagree if one's standard error is this many times the other's.
_DISAGREEMENT = 1.5
# With fewer replicates, the bootstrap's standard error is too noisy for that comparison.
_FEWEST_TO_COMPARE = 50
# A first loading whose square is less than this share of another's counts as 0.
NEGLIGIBLE_LOADING = 1e-8


def bootstrap(refitter: Refitter, resampling: Resampling) -> Draws:
    """Run the replicates, and give their estimates as the parameters that a result lists."""
    require_resampling(refitter, resampling)
    rows = refitter.resampled(resampling)
    bound = refitter.bound
    variance = refitter.variance
    invertible = make_invertible(bound, rows.pop("x"))
    infinite = infinite_loadings(bound, invertible, rows["status"])
    # The variance beside an infinite loading is 0, so that loading must not keep it off its bound.
    x = snap_to_bounds(bound, np.where(infinite, 1, invertible), variance)
    status = np.where(rows["status"] == Status.RAN_OFF, Status.CONVERGED, rows["status"])
    on_bound, on_any = _shares_on_constraints(bound, x[status == Status.CONVERGED], variance)

    stand_ins = None
    if infinite.any():
        is_unbounded = infinite.any(axis=1, keepdims=True)
        stand_ins = bound.listed_values(np.where(is_unbounded, invertible, x))
        x = np.where(infinite, np.inf, x)
    return Draws(
        seed=int(resampling.seed),
        blocks=None if resampling.blocks is None else int(resampling.blocks),
        values=bound.listed_values(x),
        status=status_words(status, refitter.not_finite),
        on_bound=on_bound,
        on_any_constraint=on_any,
        stand_ins=stand_ins,
    )


def infinite_loadings(
    bound: BoundModel, x: Float[np.ndarray, "replicates k"], status: Int[np.ndarray, " replicates"]
) -> Bool[np.ndarray, "replicates k"]:
    """Mark the loadings that are infinite, as the one that is held at 1 should have been 0."""
    is_loading = np.array([slot.kind == "loading" for slot in bound.free])
    ran_off = status == Status.RAN_OFF
    return ran_off[:, None] & is_loading & (x > 1 / NEGLIGIBLE_LOADING)


def _shares_on_constraints(
    bound: BoundModel, x: Float[np.ndarray, "replicates k"], variance: float
) -> tuple[Float[np.ndarray, " parameters"], float]:
    """Give the share of replicates with each parameter on a bound, and on any constraint."""
    count = max(len(x), 1)
    on_bound = (x == bound.lower) | (x == bound.upper)
    on_any = on_bound.any(axis=1) | binding_inequalities(bound, x, variance).any(axis=1)
    if bound.cones:
        on_any |= bound.cones.binding(x).any(axis=1)
    shares = dict(zip(bound.names, on_bound.sum(axis=0) / count, strict=True))
    listed_shares = np.array([shares.get(name, 0.0) for name in bound.listed])
    return listed_shares, float(on_any.sum() / count)


def bootstrap_notices(findings: Findings, draws: Draws) -> list[Notice]:
    """Warn of replicates that failed or are unbounded, and of disagreement with the sandwich."""
    return [
        *_failure_notices(draws),
        *_unbounded_notices(draws),
        *_disagreement_notices(findings, draws),
    ]


def _failure_notices(draws: Draws) -> list[Notice]:
    if draws.failed == 0:
        return []
    reasons, counts = np.unique(draws.status[draws.status != "converged"], return_counts=True)
    why = ", ".join(f"{reason}: {count:,}" for reason, count in zip(reasons, counts, strict=True))
    message = (
        f"{draws.failed:,} of {len(draws.values):,} bootstrap replicates failed ({why}), and are "
        "left out of the standard errors and intervals. They are often the most extreme ones."
    )
    return [Notice("bootstrap_failures", message)]


def _unbounded_notices(draws: Draws) -> list[Notice]:
    unbounded = np.isinf(draws.converged).any(axis=1).sum()
    if unbounded == 0:
        return []
    message = (
        f"{unbounded:,} of {len(draws.values):,} bootstrap replicates want no variance in the "
        "period whose loading is held at 1. They are kept, with that variance at 0 and the "
        "other loadings infinite, so those have no finite standard error. Report intervals."
    )
    return [Notice("bootstrap_unbounded", message)]


def _disagreement_notices(findings: Findings, draws: Draws) -> list[Notice]:
    converged = draws.converged
    if len(converged) < _FEWEST_TO_COMPARE or findings.intervals != "wald":
        return []
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = converged.std(axis=0, ddof=1) / findings.std_errors
    odd = [
        f"{name} ({ratio:.3g}x)"
        for name, ratio in zip(findings.params, ratios, strict=True)
        if ratio > _DISAGREEMENT or ratio < 1 / _DISAGREEMENT
    ]
    if not odd:
        return []
    message = (
        f"The bootstrap's standard error disagrees with the sandwich for {listing(odd)}. "
        "The estimates are far from normal, so report the percentile intervals."
    )
    return [Notice("bootstrap_disagrees", message)]
