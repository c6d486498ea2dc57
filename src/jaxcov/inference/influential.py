"""The people or clusters on whom an estimate rests most."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.inference.findings import Estimates
from jaxcov.inference.refitting import Refitter
from jaxcov.moments.strata import unit_labels

# A unit with more than this share of a sampling variance is worth a notice.
_LARGE_SHARE = 1 / 3
# Among fewer units, one always has a large share.
_FEWEST_UNITS = 30
# With more, a search would not be worth a pass over the data.
_MOST_UNITS = 20_000

Effects = Float[np.ndarray, "units parameters"]


def effects_on_parameters(refitter: Refitter) -> Effects:
    """Give about how far each person or cluster moves each listed parameter."""
    return refitter.effects() @ refitter.bound.listed_derivative(refitter.x).T


def influence_notices(found: Estimates, refitter: Refitter) -> list[Notice]:
    """Say so if one person or cluster carries much of an estimate's sampling variance.

    The notice names nobody, and in a suppressed fit gives no one's share, since notices are saved.
    """
    moments = refitter.moments
    if found.cov is None or moments.people is None:
        return []
    if not _FEWEST_UNITS <= moments.people.outline.n_units <= _MOST_UNITS:
        return []
    largest = _shares(found, effects_on_parameters(refitter)).max(axis=0)
    n_affected = (largest > _LARGE_SHARE).sum()
    if n_affected == 0:
        return []
    order = np.argsort(-largest)[:n_affected]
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
    """List the `count` units with the largest shares of each parameter's sampling variance."""
    people = refitter.moments.known_people("Listing influential people")
    if people.outline.n_units == 1:
        raise JaxcovError("Everyone is in one cluster, so none stands out. Check that column.")
    effects = effects_on_parameters(refitter)
    shares = _shares(found, effects)
    varying = np.flatnonzero(shares.any(axis=0))
    # Both of these have a row for each varying parameter, and a column for each of its units.
    units = np.argsort(-shares[:, varying], axis=0, kind="stable")[:count].T
    parameters = np.broadcast_to(varying[:, None], units.shape)
    unit_column = "cluster" if people.outline.clustered else "id"
    table = {
        "parameter": np.array(list(found.params))[parameters],
        unit_column: unit_labels(people)[units],
        "share": shares[units, parameters],
        "change_without": -effects[units, parameters],
    }
    return pd.DataFrame({name: column.ravel() for name, column in table.items()})


def _shares(found: Estimates, effects: Effects) -> Effects:
    """Give each unit's share of each sampling variance, or 0 where there is no standard error."""
    has_std_error = np.array([name not in found.flags for name in found.params])
    squares = np.nan_to_num(effects**2) * has_std_error
    return squares / np.maximum(squares.sum(axis=0), 1e-300)
