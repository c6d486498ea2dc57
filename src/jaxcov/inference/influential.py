"""The people or clusters on whom an estimate rests most."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.inference.findings import Estimates
from jaxcov.inference.refitting import Refitter
from jaxcov.moments.strata import unit_labels

_LARGELY = 1 / 3  # of a sampling variance
# Among fewer units, one always has a large share. With more, a search would not be worth a pass.
_FEWEST, _MOST = 30, 20_000
Effects = Float[np.ndarray, "units parameters"]  # about each one's effect on each estimate


def effects_on_parameters(refitter: Refitter) -> Effects:
    return refitter.effects() @ refitter.bound.listed_derivative(refitter.x).T


def influence_notices(found: Estimates, refitter: Refitter) -> list[Notice]:
    """It names nobody, and in a suppressed fit gives no one's share, since notices are saved."""
    moments = refitter.moments
    if found.cov is None or moments.people is None:
        return []
    if not _FEWEST <= moments.people.outline.n_units <= _MOST:
        return []
    largest = _shares(found, effects_on_parameters(refitter)).max(axis=0)
    order = np.argsort(-largest)[: (largest > _LARGELY).sum()]
    if len(order) == 0:
        return []
    names = np.array(list(found.params))[order]
    shares = [f"{name} ({share:.0%})" for name, share in zip(names, largest[order], strict=True)]
    unit = "cluster" if moments.people.outline.clustered else "person"
    message = (
        f"A single {unit} carries over a third of the sampling variance of "
        f"{listing(names if moments.protected else shares, 4)}. No interval can allow for others "
        f"like that whom the sample lacks. To list them, use {option('influential')}."
    )
    return [Notice("influential", message, warning=False)]


def most_influential(found: Estimates, refitter: Refitter, count: int) -> pd.DataFrame:
    """For each parameter, the `count` units with the largest shares of its sampling variance."""
    people = refitter.moments.known_people("Listing influential people")
    if people.outline.n_units == 1:
        raise JaxcovError("Everyone is in one cluster, so none stands out. Check that column.")
    effects = effects_on_parameters(refitter)
    shares = _shares(found, effects)
    (columns,) = np.nonzero(shares.any(axis=0))
    units = np.argsort(-shares[:, columns], axis=0, kind="stable")[:count].T
    columns = np.broadcast_to(columns[:, None], units.shape)
    table = {
        "parameter": np.array(list(found.params))[columns],
        "cluster" if people.outline.clustered else "id": unit_labels(people)[units],
        "share": shares[units, columns],
        "change_without": -effects[units, columns],
    }
    return pd.DataFrame({name: column.ravel() for name, column in table.items()})


def _shares(found: Estimates, effects: Effects) -> Effects:
    squares = np.nan_to_num(effects**2) * [name not in found.flags for name in found.params]
    return squares / np.maximum(squares.sum(axis=0), 1e-300)
