"""The bins of a density, which are the same in every group and for any grouping."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.facts.estimating import estimate_facts
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.inequality import CentralMoments, Density
from jaxcov.facts.request import Request, require_lag, require_three_years, require_zeros
from jaxcov.facts.series import Series
from jaxcov.facts.variable_facts import VariableFacts
from jaxcov.people.histories import Outline

_DEVIATIONS = 6  # that the bins span on each side of the mean
_BINS_A_DEVIATION = 5  # before their width is rounded
_ROUND_WIDTHS = np.array([1, 2, 5, 10])
_LARGEST_ARC = 2


def density_series(of: str, lag: int | None, request: Request, outline: Outline) -> Series:
    """Check what a density is to be of. The default lag is the first that was described."""
    require_choice("series", of, ("change", "arc", "level", "permanent"))
    if of in ("arc", "permanent"):
        require_zeros(request, f"The density of {option('of', of)}")
    if of in ("change", "arc"):
        lag = request.lags[0] if lag is None else lag
        require_lag(outline, lag)
        return Series(of, lag)
    if lag is not None:
        raise JaxcovError(f"The density of {option('of', of)} takes no lag.")
    if request.by is not None and any(axis.dated == "both" for axis in request.by.axes):
        raise JaxcovError(f"These groups are of changes, so they have no {option('of', of)}.")
    if of == "permanent":
        require_three_years(outline)
    return Series(of)


def grid_for(variable: VariableFacts, series: Series) -> Density:
    """Lay bins of a round width around the pooled mean."""
    pooled = replace(variable.summary, by=None)
    if series.kind in ("arc", "permanent"):
        pooled.require_logs(series.name("density"))
    centre = variable.centre_of(series)
    moments = FactSet([CentralMoments(series, ("mean", "sd"), centre)], pooled)
    ((mean, deviation),) = estimate_facts(variable.people, moments, with_errors=False).values
    if not deviation > 0:
        raise JaxcovError("Too few people are left for a density, or all have the same value.")
    width = deviation / _BINS_A_DEVIATION
    round_widths = _ROUND_WIDTHS * 10.0 ** math.floor(math.log10(width))
    width = round_widths[np.abs(np.log(round_widths / width)).argmin()]
    ends = mean + _DEVIATIONS * deviation * np.array([-1, 1])
    if series.kind == "arc":
        ends = ends.clip(-_LARGEST_ARC, _LARGEST_ARC)
    first, last = np.round(ends / width).astype(int).tolist()
    return Density(series, width, first, last, centre)
