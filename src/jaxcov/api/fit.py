"""`fit`: from a model and moments to a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from jaxcov.api.likelihood import check_method, fit_panel
from jaxcov.api.moments import Moments, set_of
from jaxcov.api.panel import Panel
from jaxcov.api.result import Result
from jaxcov.api.simulated import check_simulated, fit_simulated
from jaxcov.boundary import public
from jaxcov.data.groups import for_each, in_group
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, announce, require_count
from jaxcov.files import PathLike
from jaxcov.inference.entry import require_entry_known
from jaxcov.inference.estimate import pose
from jaxcov.inference.fitting import fit_problem
from jaxcov.inference.solver import MAX_ITERATIONS
from jaxcov.likelihood.options import Sampling
from jaxcov.models.model import Component, Model, restricted, with_shocks
from jaxcov.models.restrictions import Range
from jaxcov.models.specification import find_model
from jaxcov.moments.moment_set import MomentSet
from jaxcov.runtime.batch import Execution

ModelLike = Model | Component | PathLike


# Editors show the overloads, so each lists every keyword. A test keeps the three alike.
@overload
def fit(
    model: ModelLike,
    moments: Moments | Panel | None = None,
    *,
    method: str = "md",
    weights: str = "identity",
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    unconstrained: bool = False,
    se: str | None = "robust",
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    priors: Mapping[str, str] | None = None,
    mixture: int | Mapping[str, int] | None = None,
    intervals: str = "score",
    admissible: bool = True,
    targets: Any = None,
    shocks: str | Mapping[str, str] | None = None,
    simulated_people: int | None = None,
    periods: int | None = None,
    device: str | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    hierarchical: bool = False,
    accept: Accept = (),
) -> Result: ...
@overload
def fit(
    model: ModelLike,
    moments: Mapping[str, Any],
    *,
    method: str = "md",
    weights: str = "identity",
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    unconstrained: bool = False,
    se: str | None = "robust",
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    priors: Mapping[str, str] | None = None,
    mixture: int | Mapping[str, int] | None = None,
    intervals: str = "score",
    admissible: bool = True,
    targets: Any = None,
    shocks: str | Mapping[str, str] | None = None,
    simulated_people: int | None = None,
    periods: int | None = None,
    device: str | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    hierarchical: bool = False,
    accept: Accept = (),
) -> dict[str, Result]: ...
@public
def fit(
    model: ModelLike,
    moments: Moments | Panel | Mapping[str, Any] | None = None,
    *,
    method: str = "md",
    weights: str = "identity",
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    unconstrained: bool = False,
    se: str | None = "robust",
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    priors: Mapping[str, str] | None = None,
    mixture: int | Mapping[str, int] | None = None,
    intervals: str = "score",
    admissible: bool = True,
    targets: Any = None,
    shocks: str | Mapping[str, str] | None = None,
    simulated_people: int | None = None,
    periods: int | None = None,
    device: str | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    hierarchical: bool = False,
    accept: Accept = (),
) -> Result | dict[str, Result]:
    """Estimate a model: by default, by minimum distance on the covariances, equation (17).

    Args:
        model: A model, a preset's name, or the path of a model file.
        moments: A panel stands for its default moments. A mapping, such as `panel.split("educ")`,
            gives a mapping of separate fits, less any group that is refused, with a warning.
        method: "md" (minimum distance); "ml" (maximum likelihood), equation (32); "smm" (simulated
            moments), equation (36); or a sampler of the posterior in equation (35): "mh", "nuts" or
            "gibbs". All but the first need the panel, or for "smm", `targets`.
        weights: For "md": "identity", "counts", "diagonal" or "optimal", as in equation (18). The
            last two are biased in small samples: see Altonji and Segal (1996). "model-diagonal" and
            "model-optimal" avoid that, as they come from a first fit by equation (19).
        fix: Values to hold, by name.
        start: Starting values, by name. Without any, several starts are found from the data.
        bounds: `(lower, upper)` by name, with None for an open end.
        unconstrained: Allow negative variances and loadings.
        se: "robust", equation (45), holds when the model is wrong, and allows for small cells, few
            clusters and estimated weights. "sandwich", equation (21), is what papers print. Both
            use the people or the Omega behind the moments, or else fall back on "cr2". "jackknife"
            corrects the sandwich for moments on few people, by equation (23). "cr2" corrects it for
            few clusters or, with none, clusters the residuals by cohort, as in equation (24) and
            Bell and McCaffrey (2002); "cohort" does that without the correction. None skips
            standard errors.
        max_iterations: The solver's limit on steps.
        intervals: "score" inverts the tests of equation (25), which hold near a bound and when the
            model is wrong. "wald" is the estimate plus or minus a multiple of its standard error.
        admissible: Allow only values that a random process can have. `unconstrained` lifts it.
        seed: For the samplers and "smm".
        chains, draws, warmup: For the samplers. `draws` and `warmup` are for each chain.
        priors: For the samplers, by name or stem, such as `{"rho": "normal(0.9, 0.1)"}`.
        mixture: For "gibbs", how many normals make up each shock, or `{"shock": 2}` or
            `{"transitory": 2}` for one of the two.
        hierarchical: For "gibbs", give each person their own variance of each shock.
        targets: For "smm": names of the panel's facts; or with no panel, a file or frame with the
            columns fact, value and perhaps std_error, or a mapping from facts to values.
        shocks: For "smm": "mixture", "t", "arch" or "garch" for every part but the permanent one,
            or a mapping such as `{"persistent": "mixture"}`.
        simulated_people: For "smm". The default is ten times the panel's, or 250,000.
        periods: For "smm" with no panel: the years from entry in which the targets were measured.
            It is needed unless the targets are by experience, or the model is stationary.
        device, client, checkpoint: For "smm", as in `Result.bootstrap`.
        accept: "entry_assumed" takes everyone to enter in the first wave, though many appear later.

    Returns:
        A `Result`, or a dict of them. A fit that fails to converge is returned too, with a warning.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan")
        >>> result = jaxcov.fit("sty", panel)
        >>> result.params.round(3).to_dict()
        {'var_alpha': 0.111, 'rho': 0.616, 'var_shock': 0.058, 'var_transitory': 0.066}
    """
    require_count("max_iterations", max_iterations, 1)
    limited = restricted(find_model(model), fix=fix, bounds=bounds, start=start)
    sampling = Sampling(chains, draws, warmup, priors, mixture, hierarchical or None)
    check_method(method, weights, intervals, sampling)
    admissible = admissible and not unconstrained
    running: dict[str, Any] = {"device": device, "client": client, "checkpoint": checkpoint}
    own = {
        "targets": targets,
        "shocks": shocks,
        "simulated_people": simulated_people,
        "periods": periods,
    }
    check_simulated(method, own | running, se, unconstrained, isinstance(moments, Mapping))

    accepted = accepted_codes(accept)

    def fit_one(data: Any) -> Result:
        if method == "smm":
            chosen = limited if shocks is None else with_shocks(limited, shocks)
            return fit_simulated(
                chosen,
                data,
                targets,
                people=simulated_people,
                periods=periods,
                max_iterations=max_iterations,
                seed=seed,
                with_errors=bool(se),
                intervals=intervals,
                how=Execution(**running),
                accepted=accepted,
            )
        taken = as_moments(data)
        require_entry_known(limited, taken, accepted)
        if method != "md":
            options = {
                "constrained": not unconstrained,
                "admissible": admissible,
                "se": se,
                "intervals": intervals,
                "max_iterations": max_iterations,
            }
            return fit_panel(limited, taken, method, seed, options | vars(sampling))
        problem = pose(
            limited,
            taken,
            weights,
            constrained=not unconstrained,
            admissible=admissible,
            max_iterations=max_iterations,
        )
        return Result(*fit_problem(problem, se, intervals), se)

    if not isinstance(moments, Mapping):
        result = fit_one(moments)
        announce(result.warnings)
        return result
    results, failures = for_each(moments, fit_one)
    announce(failures)
    for group, result in results.items():
        announce(replace(n, message=in_group(group, n.message)) for n in result.warnings)
    return results


def check_identification(model: ModelLike, moments: Moments | Panel) -> list[str]:
    """The names of the parameters of `model` that `moments` cannot separate, at any values.

    The arguments are as in `fit`, but nothing is fitted. An empty list means that all is well.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan")
        >>> jaxcov.check_identification("sty", panel)
        []
    """
    problem = pose(find_model(model), as_moments(moments))
    return np.array(problem.bound.names)[problem.structure.in_flat].tolist()


def as_moments(data: Moments | Panel) -> MomentSet:
    if isinstance(data, Panel):
        data = data.moments()
    if not isinstance(data, Moments):
        raise JaxcovError(
            f"Expected Moments or a Panel, not {type(data).__name__}. For a data frame, use "
            "jaxcov.Panel(frame, id=..., time=..., y=...)."
        )
    return set_of(data)
