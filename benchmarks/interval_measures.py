"""Ways to measure how often intervals cover and tests reject. Each takes a number of replicates.

Every replicate counts. One that is refused, or has no answer, neither covers nor rejects.
"""

import numpy as np
import pandas as pd

import jaxcov

FITS_FOR_WIDTHS = 5  # where a study gives the coverage


def simulated(model, truth, **design):
    """A function from a replicate's number to its panel."""
    return lambda number: jaxcov.simulate(model, truth, replicate=number, **design)


def resampled(frame, times=1, **columns):
    """The same, by drawing the people of a real file with replacement. None gives them all."""
    by_person = frame.set_index(columns["id"]).sort_index()
    sizes = by_person.groupby(level=0).size()

    def draw(number):
        if number is None:
            return jaxcov.Panel(frame, **columns)
        ids = np.random.default_rng([1, number]).choice(sizes.index, times * len(sizes))
        rows = by_person.loc[ids].reset_index(drop=True)
        rows[columns["id"]] = np.arange(len(ids)).repeat(sizes[ids])
        return jaxcov.Panel(rows, **columns)

    return draw


def parameters(result):
    plain = result.conf_int(method="wald").add_prefix("wald_")
    return result.tidy()[["estimate", "lower", "upper"]].join(plain)


def intervals(fit, truth, replicates, rows=parameters):
    """`fit` takes a replicate's number. With no `truth`, that is the fit to the whole file."""
    truth = rows(fit(None))["estimate"] if truth is None else pd.Series(truth)
    tables = []
    for number in range(replicates):
        try:
            tables.append(rows(fit(number)).reindex(truth.index))
        except jaxcov.JaxcovError:
            tables.append(pd.DataFrame(index=truth.index))
    found = pd.concat(tables, keys=range(replicates)).unstack()
    low, high = found["estimate"].quantile([0.025, 0.975]).to_numpy()
    widths = (found["upper"] - found["lower"]).fillna(np.inf).quantile(0.5, interpolation="lower")
    summary = {
        "covers": _covered(found["lower"], found["upper"], truth),
        "widths": (widths / np.where(high > low, high - low, np.nan)).dropna().to_dict(),
    }
    if "wald_lower" in found:
        summary["wald"] = _covered(found["wald_lower"], found["wald_upper"], truth)
    return summary


def _covered(lower, upper, truth):
    truth, rounding = truth[lower.columns], 1e-12
    return ((lower <= truth + rounding) & (upper >= truth - rounding)).mean().to_dict()


def by_study(model, truth, replicates, whole=None, **options):
    """For models whose whole intervals are slow. A study tests only the true values.

    `whole` fits a replicate by its number, for the widths.
    """
    study = jaxcov.montecarlo(model, truth, replicates=replicates, tests=[], **options)
    summary = {"covers": study.tidy().set_index("parameter")["coverage_all"].dropna().to_dict()}
    if whole is None:
        return summary
    estimates = study.draws.pivot(index="replicate", columns="parameter", values="estimate")
    spread = estimates.quantile(0.975) - estimates.quantile(0.025)
    ends = pd.concat([whole(number).conf_int() for number in range(FITS_FOR_WIDTHS)])
    widths = (ends["upper"] - ends["lower"]).groupby("parameter").median()
    return summary | {"widths": (widths / spread).dropna().to_dict()}


def tests(test, replicates):
    """`test` takes a replicate's number."""
    return _rejections([test(number).p_value for number in range(replicates)])


def tests_by_study(model, truth, replicates, **options):
    study = jaxcov.montecarlo(model, truth, replicates=replicates, **options)
    return _rejections(study.pvalues["p_value"])


def _rejections(p_values):
    p_values = np.array(p_values, float)
    return {"rejects": float(np.mean(p_values <= 0.05)), "none": float(np.isnan(p_values).mean())}
