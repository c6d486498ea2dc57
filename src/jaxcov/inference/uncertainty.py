"""Standard errors, p-values and intervals: from draws, from score tests, or from the sandwich.

They agree. A p-value is below `1 - level` exactly when the interval, or its pieces, leave out 0.
"""

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.findings import Findings
from jaxcov.inference.score_intervals import USUAL_LEVEL
from jaxcov.runtime.arrays import AnyArray

# A draw of a parameter with one of these flags says nothing about it.
_MEANINGLESS = ("fixed", "not identified")
# Two intervals are alike if their ends differ by no more than this share of the width.
_ALIKE = 0.08
# This stands for infinity where two draws are interpolated.
_HUGE = 1e300


def parameter_draws(findings: Findings) -> Float[np.ndarray, "draws parameters"] | None:
    """Give a posterior's draws, or else the bootstrap's, with finite values for functions."""
    if findings.posterior is not None:
        return np.column_stack([findings.posterior[name].ravel() for name in findings.params])
    if findings.draws is None or len(findings.draws.converged) < 2:
        return None
    return findings.draws.finite


def usable_draws(findings: Findings) -> Float[np.ndarray, "draws parameters"]:
    """Give the draws, infinite ones too, with NaN for parameters that they say nothing about."""
    draws = parameter_draws(findings)
    if draws is None:
        return np.full((2, len(findings.params)), np.nan)
    if findings.draws is not None:
        draws = findings.draws.converged
    is_meaningless = [findings.flags.get(name) in _MEANINGLESS for name in findings.params]
    return np.where(is_meaningless, np.nan, draws)


def covariance(findings: Findings) -> Float[np.ndarray, "parameters parameters"]:
    """Give the estimates' covariance, from the bootstrap if there is one. NaN stands for none."""
    if findings.draws is not None:
        draws = usable_draws(findings)
        is_unbounded = np.isinf(draws).any(axis=0)
        finite_draws = np.where(is_unbounded, np.nan, draws)
        cov = np.atleast_2d(np.cov(finite_draws, rowvar=False))
        cov[is_unbounded, is_unbounded] = np.inf  # on the diagonal
        return cov
    if findings.cov is None:
        size = len(findings.params)
        return np.full((size, size), np.nan)
    missing = np.isnan(findings.std_errors)
    return np.where(missing | missing[:, None], np.nan, findings.cov)


def quantile(
    level: float, df: Float[AnyArray, "*shape"] | None = None
) -> Float[AnyArray, "*shape"]:
    """Give a two-sided interval's critical value: Student's, or with no `df`, the normal's."""
    if not 0 < level < 1:
        raise JaxcovError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    if df is None:
        return scipy.special.ndtri(0.5 + level / 2)
    return scipy.special.stdtrit(df, 0.5 + level / 2)


def two_sided(
    statistic: Float[AnyArray, "*shape"], df: Float[AnyArray, "*shape"] | None = None
) -> Float[AnyArray, "*shape"]:
    """Give the two-sided p-value of Student's statistic, or with no `df`, of a normal one."""
    below = -np.abs(statistic)
    if df is None:
        return 2 * scipy.special.ndtr(below)
    return 2 * scipy.special.stdtr(df, below)


def estimates_table(
    names: list[str],
    values: Float[np.ndarray, " rows"],
    errors: Float[np.ndarray, " rows"],
    level: float,
    df: Float[AnyArray, "#rows"] | None = None,
) -> pd.DataFrame:
    """Tabulate estimates with Wald's p-values and intervals. `errors` are standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    margin = quantile(level, df) * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "z": z,
        "p_value": two_sided(z, df),
        "lower": values - margin,
        "upper": values + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def percentiles(draws: Float[np.ndarray, "draws ..."], level: float) -> Float[np.ndarray, "2 ..."]:
    """Give the ends of percentile intervals. An end that rests on an infinite draw is infinite."""
    probabilities = [0.5 - level / 2, 0.5 + level / 2]
    ends = np.quantile(np.clip(draws, -_HUGE, _HUGE), probabilities, axis=0)
    is_infinite = np.abs(ends) > _HUGE**0.5
    return np.where(is_infinite, np.copysign(np.inf, ends), ends)


def percentile_p_values(draws: Float[np.ndarray, "draws columns"]) -> Float[np.ndarray, " columns"]:
    """Give `1 - level` for the narrowest percentile interval that reaches 0, or 0 if none does."""
    tails = [min(_share_below_zero(column), _share_below_zero(-column), 0.5) for column in draws.T]
    return np.where(np.isnan(draws).any(axis=0), np.nan, 2 * np.array(tails))


def _share_below_zero(draws: Float[np.ndarray, " draws"]) -> float:
    """Give the probability whose quantile is 0, interpolating as `np.quantile` does."""
    ordered = np.sort(np.clip(draws, -_HUGE, _HUGE))
    count = np.searchsorted(ordered, 0, "right")
    if count == 0:
        return 0.0
    if count == len(ordered):
        return 1.0
    below = ordered[count - 1]
    above = ordered[count]
    position = count - 1 + below / (below - above)
    return position / (len(ordered) - 1)


def with_percentiles(
    table: pd.DataFrame, draws: Float[np.ndarray, "draws rows"], level: float
) -> pd.DataFrame:
    """Replace a table's p-values and intervals with those of the draws."""
    lower, upper = percentiles(draws, level)
    return table.assign(z=np.nan, p_value=percentile_p_values(draws), lower=lower, upper=upper)


def with_score_sets(table: pd.DataFrame, sets: list[ScoreSet | None]) -> pd.DataFrame:
    """Replace a table's p-values and intervals with the score test's, or NaN for no set."""
    rows = []
    for score_set in sets:
        if score_set is None:
            rows.append((np.nan, np.nan, np.nan))
        else:
            rows.append((score_set.p_value, *score_set.ends))
    p_value, lower, upper = np.array(rows).T
    return table.assign(z=np.nan, p_value=p_value, lower=lower, upper=upper)


def parameter_table(findings: Findings, level: float = 0.95) -> pd.DataFrame:
    """Tabulate a fit's parameters, with its own kind of intervals and a note on each."""
    names = list(findings.params)
    values = np.array(list(findings.params.values()))
    std_errors = np.sqrt(np.diag(covariance(findings)))
    table = estimates_table(names, values, std_errors, level, findings.df)
    if findings.draws is not None or findings.posterior is not None:
        table = with_percentiles(table, usable_draws(findings), level)
    if findings.posterior is not None:
        table = table.assign(p_value=np.nan)

    notes = dict(findings.flags)
    if findings.is_scored:
        assert findings.scores is not None
        sets = findings.scores.at(level)
        table = with_score_sets(table, [sets.get(name) for name in names])
        for name, score_set in sets.items():
            remarks = [notes.get(name, ""), score_set.shape]
            notes[name] = ", ".join(remark for remark in remarks if remark)
    return table.assign(note=[notes.get(name, "") for name in names])


def errors_suffice(findings: Findings) -> bool:
    """Say whether every parameter's score interval is about the same as its Wald interval.

    So it is in large samples, and the delta method then serves for what cannot be searched.
    """
    assert findings.scores is not None
    sets = findings.scores.at(USUAL_LEVEL)
    if findings.cov is None:
        return False
    values = np.array(list(findings.params.values()))
    std_errors = np.nan_to_num(findings.std_errors)
    table = estimates_table(list(findings.params), values, std_errors, USUAL_LEVEL, findings.df)
    wald_ends = table.loc[list(sets), ["lower", "upper"]].to_numpy()
    score_ends = np.reshape([score_set.ends for score_set in sets.values()], (-1, 2))
    widths = np.diff(wald_ends)
    return bool((np.abs(score_ends - wald_ends) <= _ALIKE * widths).all())


def interval_source(findings: Findings) -> str:
    """Name the method behind the intervals of functions of the parameters."""
    if findings.is_scored:
        return "score test"
    if findings.posterior is not None:
        return "posterior"
    return "delta method" if parameter_draws(findings) is None else "bootstrap"
