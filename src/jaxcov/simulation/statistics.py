"""A study's outcomes as tables. Every statistic is over the replicates that converged."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxcov.inference.uncertainty import quantile
from jaxcov.simulation.plan import Case, Outcome

CASE = list(Case._fields)


def stacked(outcomes: Iterable[Outcome], table: Callable[[Outcome], pd.DataFrame]) -> pd.DataFrame:
    """Stack the outcomes' tables, each with its case in front."""
    parts = [table(each).assign(**each.case._asdict()) for each in outcomes]
    filled = [part for part in parts if len(part)]
    if not filled:
        filled = parts[:1]  # for its columns
    whole = pd.concat(filled, ignore_index=True)
    return whole[[*CASE, *whole.columns.drop(CASE)]]


def draws_table(outcome: Outcome) -> pd.DataFrame:
    total, size = outcome.estimates.shape
    columns = {
        "replicate": np.repeat(np.arange(total), size),
        "parameter": np.tile(list(outcome.true), total),
        "true": np.tile(list(outcome.true.values()), total),
        "estimate": outcome.estimates.ravel(),
        "std_error": outcome.errors.ravel(),
        "at_bound": outcome.at_bound.ravel(),
        "status": np.repeat(outcome.status, size),
    }
    return pd.DataFrame(columns)


def statistics_table(outcome: Outcome, level: float) -> pd.DataFrame:
    """Summarise each parameter's estimates, and its confidence intervals at this `level`."""
    converged = outcome.status == "converged"
    true = np.array(list(outcome.true.values()))
    estimates = pd.DataFrame(outcome.estimates[converged])
    std_errors = pd.DataFrame(outcome.errors[converged])
    misses = estimates - true
    if outcome.ranks is None:
        df = None if outcome.df is None else outcome.df[converged]
        covers = misses.abs() <= quantile(level, df) * std_errors
        has_interval = std_errors.notna()
    else:
        ranks = pd.DataFrame(outcome.ranks[converged])
        covers = (ranks - 0.5).abs() <= level / 2
        has_interval = ranks.notna() | std_errors.notna()
    coverage = covers.astype(float).where(has_interval & misses.notna()).mean()
    # An estimate with no interval covers only the value that it equals, and a failed one nothing.
    coverage_all = covers.where(has_interval, misses == 0).sum() / len(converged)
    columns = {
        "parameter": list(outcome.true),
        "true": true,
        "mean": estimates.mean(),
        "bias": misses.mean(),
        "bias_error": misses.sem(),
        "sd": estimates.std(),
        "rmse": (misses**2).mean() ** 0.5,
        "mean_std_error": std_errors.mean(),
        "coverage": coverage,
        "intervals": has_interval.sum(),
        "at_bound": pd.DataFrame(outcome.at_bound[converged]).mean(),
        "failed": int((~converged).sum()),
        "coverage_all": coverage_all.where(np.isfinite(true) & has_interval.any(axis=None)),
    }
    return pd.DataFrame(columns)


def rejections_table(outcome: Outcome, level: float) -> pd.DataFrame:
    """Give each test's rejection rate, and that rate's binomial standard error."""
    p_values = pd.DataFrame(dict(outcome.p_values), dtype=float)
    computed = p_values.count()
    rate = (p_values < 1 - level).sum() / computed
    columns = {
        "rejection_rate": rate,
        "rate_error": (rate * (1 - rate) / computed) ** 0.5,
        "computed": computed,
    }
    return pd.DataFrame(columns).rename_axis("test").reset_index()


def p_values_table(outcome: Outcome) -> pd.DataFrame:
    wide = pd.DataFrame(dict(outcome.p_values), dtype=float).rename_axis("replicate").reset_index()
    return wide.melt("replicate", var_name="test", value_name="p_value")


def failures_table(outcome: Outcome) -> pd.DataFrame:
    failed = np.flatnonzero(outcome.status != "converged")
    return pd.DataFrame({"replicate": failed, "failure": outcome.status[failed]})


def case_labels(outcomes: Iterable[Outcome]) -> list[str]:
    """Label each case by its fitted model, and whatever else differs between cases."""
    cases = [outcome.case._asdict() for outcome in outcomes]
    varying = []
    for name in CASE:
        values = {case[name] for case in cases} - {""}
        if name != "fit" and len(values) > 1:
            varying.append(name)
    labels = []
    for case in cases:
        details = [f"{name}={case[name]}" for name in varying if case[name]]
        labels.append(", ".join([case["fit"], *details]))
    return labels
