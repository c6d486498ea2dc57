"""A study's outcomes as tables. Every statistic is over the replicates that converged."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcov.inference.uncertainty import quantile
from jaxcov.simulation.plan import ESTIMATOR, Outcome


def case_columns(outcomes: Iterable[Outcome]) -> list[str]:
    """Name the columns that tell these outcomes' cases apart, and stand first in every table."""
    return list(dict.fromkeys(name for each in outcomes for name in each.case.columns))


def stacked(outcomes: Sequence[Outcome], table: Callable[[Outcome], pd.DataFrame]) -> pd.DataFrame:
    """Stack the outcomes' tables, each with its case in front."""
    parts = [table(each).assign(**each.case.columns) for each in outcomes]
    filled = [part for part in parts if len(part)]
    if not filled:
        filled = parts[:1]  # for its columns
    whole = pd.concat(filled, ignore_index=True)
    first = case_columns(outcomes)
    return whole.reindex(columns=list(dict.fromkeys([*first, *whole.columns])))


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


def case_labels(outcomes: Sequence[Outcome], columns: Sequence[str]) -> list[str]:
    """Label each case by its estimator or model, and the `columns` in which such cases differ."""
    cases = [
        {name: value for name, value in outcome.case.columns.items() if name in columns}
        for outcome in outcomes
    ]
    head = ESTIMATOR if ESTIMATOR in cases[0] else "fit"
    values: dict[tuple[str | None, str], set[object]] = defaultdict(set)
    for case in cases:
        for name, value in case.items():
            values[case.get(ESTIMATOR), name].add(value)
    labels = []
    for case in cases:
        details = [
            f"{name}={value}"
            for name, value in case.items()
            if name != head and value != "" and len(values[case.get(ESTIMATOR), name] - {""}) > 1
        ]
        labels.append(", ".join([case[head], *details]))
    return labels
