"""Histories as a long table again."""

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError
from jaxcov.people.histories import Histories
from jaxcov.tables.period_labels import period_column

_OTHER_COLUMNS = ("id", "time", "experience", "cohort", "cluster", "person_weight", "period_weight")


def variable_names(histories: Histories) -> tuple[str, ...]:
    """The columns of `long_frame` that hold the variables. An only one is called y."""
    return histories.variables.names if len(histories.variables) > 1 else ("y",)


def ceiling_names(histories: Histories) -> list[str]:
    """The columns of `long_frame` that hold the ceiling wherever a variable is censored."""
    names = variable_names(histories)
    return ["ceiling"] if len(names) == 1 else [f"{name}_ceiling" for name in names]


def long_frame(histories: Histories) -> pd.DataFrame:
    """One row a person and period with an observation, sorted by both."""
    names = variable_names(histories)
    for name in names:
        if name in _OTHER_COLUMNS or name in ceiling_names(histories):
            raise JaxcovError(f"The table needs the name {name!r} itself. Rename that variable.")
    person, wave = np.nonzero(histories.variables.any_in_wave(~np.isnan(histories.y)))
    waves = histories.waves[:: len(names)]
    by_variable = (len(histories.y), len(waves), len(names))

    frame = {"id": histories.ids[person], "time": period_column(histories.calendar, waves, wave)}
    if histories.has_experience:
        experience = histories.experience
        if experience is None:
            experience = histories.waves - histories.entries
        reports = experience.reshape(by_variable)[person, wave]
        if histories.delays is None:
            frame["experience"] = np.fmax.reduce(reports, axis=1)  # that of any observed variable
        else:
            frame |= {f"experience_{name}": own for name, own in zip(names, reports.T, strict=True)}
    values = histories.y.reshape(by_variable)[person, wave]
    frame |= dict(zip(names, values.T, strict=True))
    if histories.censored is not None:
        censored = histories.censored.reshape(by_variable)[person, wave]
        ceilings = np.where(censored, values, np.nan)
        frame |= dict(zip(ceiling_names(histories), ceilings.T, strict=True))
    if histories.covariates is not None:
        paths = histories.covariates
        at_waves = paths.values[person, waves[wave] - paths.first + 1]
        frame |= {n: own for n, own in zip(paths.names, at_waves.T, strict=True) if n not in frame}
    if histories.cohort is not None:
        labels = list(histories.cohort_labels)
        frame["cohort"] = pd.Categorical.from_codes(histories.cohort[person], labels)
    if histories.cluster is not None:
        frame["cluster"] = histories.cluster[person]
    if histories.has_period_weights:
        frame["period_weight"] = histories.cell_weights[person, wave * len(names)]
    elif histories.weight is not None:
        frame["person_weight"] = histories.weight[person]
    return pd.DataFrame(frame, copy=False)
