"""The result of simulated moments, and the way to it from `fit`."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxcov.api.moments import Moments
from jaxcov.api.panel import Panel, people_of
from jaxcov.api.result import Result
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, option
from jaxcov.models.model import Model


@public
class SimulatedResult(Result):
    """A fit by simulated moments. `objective` is on random numbers that the search never saw."""

    @property
    def moments(self) -> Moments:
        """Refused, since the targets are in `fitted_moments()`."""
        raise JaxcovError("Simulated moments fit targets. They are in fitted_moments().")

    def fitted_moments(self) -> pd.DataFrame:
        """Each `fact`, with its `target`, `std_error`, `fitted` value and `simulation_error`."""
        return self._fit.fitted_moments()


def check_simulated(
    method: str, own: Mapping[str, Any], se: str | None, unconstrained: bool, in_groups: bool
) -> None:
    for name in (name for name, value in own.items() if value is not None and method != "smm"):
        raise JaxcovError(
            f"{option(name)} goes with {option('method', 'smm')}. Remove one of the two."
        )
    if method == "smm" and (unconstrained or se not in ("robust", "sandwich", None)):
        cause = option("unconstrained", True) if unconstrained else option("se", se)
        raise JaxcovError(f"{cause} does not apply to simulated moments. Remove it.")
    if in_groups and own["checkpoint"] is not None:
        raise JaxcovError("A checkpoint holds one fit. Fit each group with its own.")


def fit_simulated(model: Model, data: Any, targets: Any, **options: Any) -> Result:
    from jaxcov.facts.target_files import read_targets
    from jaxcov.simulation import smm

    matching = smm.Matching(**options)
    if data is None and targets is not None:
        given = read_targets(targets, smm.explains_gaps(model))
        return SimulatedResult(smm.fit_targets(model, given, matching))
    if not isinstance(data, Panel):
        raise JaxcovError(f"Simulated moments need a Panel, or published {option('targets')}.")
    listed = isinstance(targets, Iterable) and not isinstance(targets, str | Mapping | pd.DataFrame)
    if targets is not None and not listed:
        raise JaxcovError(
            "Beside a panel, the targets are a list of facts' names. Leave one of them out."
        )
    names = None if targets is None else list(targets)
    return SimulatedResult(smm.fit_panel(model, people_of(data), names, matching))
