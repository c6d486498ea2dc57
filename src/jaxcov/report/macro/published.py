"""A steady model from given values, such as a paper's, with no fit behind them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.models.cells import cells_on, grid_around
from jaxcov.models.model import Model, bind, restricted, restrictions_of
from jaxcov.models.profiles import BY_TIME_OR_COHORT, ByExperience, Loadings
from jaxcov.models.restrictions import as_number
from jaxcov.models.steady import keyword_values
from jaxcov.periods import PER_YEAR, Calendar
from jaxcov.report.macro.export import ChainOptions, require_room
from jaxcov.report.macro.steady import SteadyModel, require_one_variable, steady_model

# A stationary chain looks at this many ages at least, to see that nothing depends on them.
_FEWEST_PERIODS = 3


def published(
    model: Model, params: Mapping[str, float], unit: str, options: ChainOptions
) -> SteadyModel:
    """Lay a model that has no calendar on one cohort's life, with these values."""
    require_choice("period", unit, PER_YEAR)
    if options.ages is None and not options.stationary:
        raise JaxcovError(
            f"With no data, a chain needs its length. Give {option('ages')}, or "
            f"{option('stationary', True)}."
        )
    require_one_variable(model)
    specs = [spec for component in model.components for spec in keyword_values(component)]
    if any(isinstance(spec, (Loadings, *BY_TIME_OR_COHORT)) for spec in specs):
        raise JaxcovError(
            f"The model {model.name} varies by period or cohort, and there is no sample to average "
            "over. Use one with no loadings that varies only with experience, such as hip, and "
            "give it the average variances."
        )

    # Every bin of experience is reached, so that a shorter chain takes the same values.
    edges = [edge for spec in specs if isinstance(spec, ByExperience) for edge in spec.edges]
    periods = max((options.ages or 0) * options.step, max(edges, default=0) + _FEWEST_PERIODS)
    require_room(periods)
    dates = np.arange(periods)
    zero = np.zeros((), int)  # the period of entry, and the cohort
    grid = grid_around(dates, dates, zero, zero, calendar=Calendar(PER_YEAR[unit]), start=0)
    # What a model needs of its data serves only to identify it.
    restrictions = replace(restrictions_of(model), needs=())
    model = restricted(Model(model.components, name=model.name), **vars(restrictions))
    bound = bind(model, cells_on(grid, dates, dates, zero, zero), grid, constrained=False)

    x = bound.coordinates({name: as_number(name, value) for name, value in params.items()})
    for name, value, lower, upper in zip(bound.names, x, bound.lower, bound.upper, strict=True):
        if not lower <= value <= upper:
            raise JaxcovError(f"{name} must lie in {lower:g}:{upper:g}. Change it.")
    values = {name: float(value) for name, value in bound.values(x).items()}
    return steady_model(model, bound, values, posterior={})
