"""`fit`: from a model and moments to a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from jaxcov.api.estimators import estimate, usual_method
from jaxcov.api.moments import Moments, set_of
from jaxcov.api.panel import Panel, people_of
from jaxcov.api.result import Result
from jaxcov.boundary import public
from jaxcov.distance.estimate import pose
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, announce
from jaxcov.files import PathLike
from jaxcov.inference.derived import Derive, definitions, with_derived
from jaxcov.keywords import takes
from jaxcov.methods import (
    METHODS,
    FitOptions,
    Method,
    Request,
    as_method,
    option_names,
    refuse_checkpoint_of_groups,
)
from jaxcov.models.model import Component, Model, covariates_of, restricted
from jaxcov.models.restrictions import Range
from jaxcov.models.specification import find_model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import as_covariances
from jaxcov.people.groups import for_each, in_group
from jaxcov.people.histories import People

ModelLike = Model | Component | PathLike


@overload
def fit(model: ModelLike, moments: Moments | Panel | None = None, **options: Any) -> Result: ...
@overload
def fit(model: ModelLike, moments: Mapping[str, Any], **options: Any) -> dict[str, Result]: ...
@public
@takes(FitOptions, *METHODS.values())
def fit(
    model: ModelLike,
    moments: Moments | Panel | Mapping[str, Any] | None = None,
    *,
    method: str | Method | None = None,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    seed: int = 0,
    accept: Accept = (),
    derive: Derive = (),
    **options: Any,
) -> Result | dict[str, Result]:
    """Estimate a model: by default, by minimum distance on the covariances, equation (17).

    The arguments from `weights` on each belong to some methods, and may be given within those.

    Args:
        model: A model, a preset's name, or the path of a model file.
        moments: A panel stands for its default moments, or for "smm", its facts. A mapping, such as
            `panel.split("educ")`, gives a mapping of separate fits, less any group that is refused,
            with a warning.
        method: An estimator with its options, such as `Gibbs(draws=500)`, or its name:
            `MinimumDistance` is "md", `SimulatedMoments` "smm", `MaximumLikelihood` "ml",
            `MetropolisHastings` "mh", `NUTS` "nuts" and `Gibbs` "gibbs". All but the first need the
            panel, or for "smm", `targets`. The default is "md", but "ml" for a non-linear process.
        fix: Values to hold, by name.
        start: Starting values, by name. Without any, several starts are found from the data.
        bounds: `(lower, upper)` by name, with None for an open end.
        seed: For the samplers and "smm".
        accept: "entry_assumed" takes everyone to enter in the first wave, though many appear later.
        derive: Further rows, such as `"half_life = log(0.5) / log(rho)"`, as in `Result.derive`.

    Returns:
        A `Result`, or a dict of them. A fit that fails to converge is returned too, with a warning.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan")
        >>> result = jaxcov.fit("sty", panel)
        >>> result.params.round(3).to_dict()
        {'var_alpha': 0.111, 'rho': 0.616, 'var_shock': 0.058, 'var_transitory': 0.066}
    """
    limited = restricted(find_model(model), fix=fix, bounds=bounds, start=start)
    shared = {name: options.pop(name) for name in option_names(FitOptions)}
    estimator = as_method(usual_method(limited) if method is None else method, options)
    request = Request(options=FitOptions(**shared), seed=seed, accepted=accepted_codes(accept))

    rows = definitions(derive)

    def fit_one(data: object) -> Result:
        findings = estimate(limited, _unwrapped(data, limited), estimator, request)
        return Result(with_derived(findings, rows))

    if not isinstance(moments, Mapping):
        result = fit_one(moments)
        announce(result.warnings)
        return result
    refuse_checkpoint_of_groups(estimator)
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
    found = find_model(model)
    problem = pose(found, as_covariances(_unwrapped(moments, found)))
    return np.array(problem.bound.names)[problem.structure.in_flat].tolist()


def _unwrapped(data: object, model: Model) -> CovarianceSet | People | None:
    if data is None:
        return None
    if isinstance(data, Panel):
        return people_of(data, covariates_of(model))
    if isinstance(data, Moments):
        return set_of(data, covariates_of(model))
    raise JaxcovError(
        f"Expected Moments or a Panel, not {type(data).__name__}. For a data frame, use "
        "jaxcov.Panel(frame, id=..., time=..., y=...)."
    )
