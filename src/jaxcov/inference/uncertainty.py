"""Standard errors, p-values and intervals: from draws, from score tests, or from the sandwich.

They agree. A p-value is below `1 - level` exactly when the interval, or its pieces, leave out 0.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxcov.errors import JaxcovError
from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.findings import Findings
from jaxcov.inference.score_intervals import USUAL_LEVEL

# A draw of a parameter with one of these flags says nothing about it.
_MEANINGLESS = ("fixed", "not identified")
_ALIKE = 0.08  # two intervals are, if their ends differ by no more than this share of the width
_HUGE = 1e300  # stands for infinity where two draws are interpolated


def parameter_draws(findings: Findings) -> np.ndarray | None:
    """A posterior's draws, or else the bootstrap's, at values that functions can be taken of."""
    if findings.posterior is not None:
        return np.column_stack([findings.posterior[name].ravel() for name in findings.params])
    if findings.draws is None or len(findings.draws.converged) < 2:
        return None
    return findings.draws.finite


def usable_draws(findings: Findings) -> np.ndarray:
    """With NaN for parameters that they say nothing about."""
    good = parameter_draws(findings)
    if good is None:
        return np.full((2, len(findings.params)), np.nan)
    good = good if findings.draws is None else findings.draws.converged
    return np.where([findings.flags.get(n) in _MEANINGLESS for n in findings.params], np.nan, good)


def covariance(findings: Findings) -> np.ndarray:
    if findings.draws is not None:
        draws = usable_draws(findings)
        endless = np.isinf(draws).any(axis=0)
        cov = np.atleast_2d(np.cov(np.where(endless, np.nan, draws), rowvar=False))
        cov[endless, endless] = np.inf
        return cov
    missing = np.isnan(findings.std_errors)
    return np.where(
        missing | missing[:, None], np.nan, np.nan if findings.cov is None else findings.cov
    )


def quantile(level: float, df: Any = None) -> Any:
    """That of a two-sided interval: Student's, or with no `df`, the normal's."""
    if not 0 < level < 1:
        raise JaxcovError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    if df is None:
        return scipy.special.ndtri(0.5 + level / 2)
    return scipy.special.stdtrit(df, 0.5 + level / 2)


def two_sided(statistic: Any, df: Any = None) -> Any:
    below = -np.abs(statistic)
    return 2 * (scipy.special.ndtr(below) if df is None else scipy.special.stdtr(df, below))


def estimates_table(
    names: list[str], values: np.ndarray, errors: np.ndarray, level: float, df: Any = None
) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    margin = quantile(level, df) * errors
    columns = {"estimate": values, "std_error": errors, "z": z, "p_value": two_sided(z, df)}
    columns |= {"lower": values - margin, "upper": values + margin}
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    ends = np.quantile(np.clip(draws, -_HUGE, _HUGE), [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return np.where(np.abs(ends) > _HUGE**0.5, np.copysign(np.inf, ends), ends)


def percentile_p_values(draws: np.ndarray) -> np.ndarray:
    """`1 - level` for the narrowest percentile interval that reaches 0. It is 0 if none does."""

    def at_most_zero(column: np.ndarray) -> float:
        ordered = np.sort(np.clip(column, -_HUGE, _HUGE))
        if (k := np.searchsorted(ordered, 0, "right")) in (0, len(ordered)):
            return float(k > 0)
        return (k - 1 + ordered[k - 1] / (ordered[k - 1] - ordered[k])) / (len(ordered) - 1)

    tails = [min(at_most_zero(column), at_most_zero(-column), 0.5) for column in draws.T]
    return np.where(np.isnan(draws).any(axis=0), np.nan, 2 * np.array(tails))


def with_percentiles(table: pd.DataFrame, draws: np.ndarray, level: float) -> pd.DataFrame:
    lower, upper = percentiles(draws, level)
    return table.assign(z=np.nan, p_value=percentile_p_values(draws), lower=lower, upper=upper)


def with_score_sets(table: pd.DataFrame, sets: list[ScoreSet | None]) -> pd.DataFrame:
    nothing = ScoreSet((), np.nan)
    rows = [(own.p_value, *own.ends) for own in (each or nothing for each in sets)]
    p_value, lower, upper = np.array(rows).T
    return table.assign(z=np.nan, p_value=p_value, lower=lower, upper=upper)


def parameter_table(findings: Findings, level: float = 0.95) -> pd.DataFrame:
    names, values = list(findings.params), np.array([*findings.params.values()])
    errors, notes = np.sqrt(np.diag(covariance(findings))), dict(findings.flags)
    table = estimates_table(names, values, errors, level, findings.df)
    if findings.draws is not None or findings.posterior is not None:
        table = with_percentiles(table, usable_draws(findings), level)
    if findings.posterior is not None:
        table = table.assign(p_value=np.nan)
    if findings.is_scored:
        assert findings.scores is not None
        sets = findings.scores.at(level)
        table = with_score_sets(table, [sets.get(name) for name in names])
        for name, own in sets.items():
            notes[name] = ", ".join(filter(None, [notes.get(name), own.shape]))
    return table.assign(note=[notes.get(name, "") for name in names])


def errors_suffice(findings: Findings) -> bool:
    """Whether every parameter's score interval is about its estimate, give or take two errors.

    So it is in large samples, and the delta method then serves for what cannot be searched.
    """
    assert findings.scores is not None
    sets = findings.scores.at(USUAL_LEVEL)
    values, errors = np.array([*findings.params.values()]), np.nan_to_num(findings.std_errors)
    plain = estimates_table(list(findings.params), values, errors, USUAL_LEVEL, findings.df)
    ends = plain.loc[list(sets), ["lower", "upper"]].to_numpy()
    found = np.reshape([own.ends for own in sets.values()], (-1, 2))
    return findings.cov is not None and bool((np.abs(found - ends) <= _ALIKE * np.diff(ends)).all())


def interval_source(findings: Findings) -> str:
    """In a word, for intervals of functions of the parameters."""
    if findings.is_scored:
        return "score test"
    if findings.posterior is not None:
        return "posterior"
    return "delta method" if parameter_draws(findings) is None else "bootstrap"
