"""Guvenen's (2009) heterogeneous against restricted income profiles, on the PSID.

    python examples/hip_against_rip.py PSID.csv [--small]

PSID.csv has an identifier, and then year, age, exper and logearn, for 1,270 men in 1967-96.
psid_recipe.toml selects them from ready_newdata.dta, in github.com/JingjieX/Earnings-Estimation.

The main fit takes one moment for each pair of years in 1967-92, and matches it with the model's
average over entry cohorts. A second fit counts from age 20 and takes 1968-93, a window that was
chosen among three as the closest to the paper. Each further row changes the main fit in one way.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxcov

# The errors and constraints that papers use, so that the figures can be compared.
AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
NO_GROWTH = {"var_beta": 0, "cov_alpha_beta": 0}
MODELS = {"RIP": jaxcov.models.guvenen().restrict(fix=NO_GROWTH), "HIP": jaxcov.models.guvenen()}
SHOWN = ["rho", "var_alpha", "var_beta", "cov_alpha_beta", "var_shock", "var_transitory"]
# Table 1, all men. It gives the correlation of alpha and beta, not their covariance, and the two
# shocks' variances as averages over the years.
PUBLISHED = {
    "RIP": [0.988, 0.058, 0, 0, 0.015, 0.061],
    "HIP": [0.821, 0.022, 0.00038, -0.23 * (0.022 * 0.00038) ** 0.5, 0.029, 0.047],
}
CUBIC_BY_YEAR = "C(year) * (exper + I(exper**2) + I(exper**3))"


def panel_of(rows, by_age=False):
    clock = {"experience": "age", "entry_age": 20} if by_age else {"experience": "exper"}
    panel = jaxcov.Panel(rows, id="id", time="year", y="logearn", **clock)
    return panel.residualize(CUBIC_BY_YEAR)


def variants(rows, early):
    """Moments that differ from the main fit's in one way each."""
    twenty = early[early.groupby("id")["year"].transform("size") >= 20]
    panels = {
        "experience from 1": panel_of(early.assign(exper=early["exper"] + 1)),
        "by age": panel_of(early, by_age=True),
        "1968-93": panel_of(rows[rows["year"].between(1968, 1993)]),
        "20 years within 1967-92": panel_of(twenty),
        "1967-96": panel_of(rows),
    }
    found = {name: panel.moments(raw_products=True) for name, panel in panels.items()}
    return found | {"cohorts not averaged": panel_of(early).moments(by="entry", raw_products=True)}


def averaged_by_hand(model, moments, start, by_size):
    """Match averages over cohorts of the moments by entry, with weights of our choosing."""
    table, function = moments.to_frame(), model.moment_function(moments)
    weights = table["n"].to_numpy() if by_size else np.ones(len(table))
    pair = table.groupby(["s", "t"]).ngroup().to_numpy()
    shares = weights / np.bincount(pair, weights)[pair]

    def gaps(vector):
        return jax.ops.segment_sum(
            shares * (function(vector) - moments.values), pair, pair.max() + 1
        )

    # At 0 a squared loading has no slope, and would stay there.
    first = start[list(function.names)].replace(0, 0.1)
    lower = [-np.inf if name in ("rho", "cov_alpha_beta") else 0 for name in function.names]
    with jax.enable_x64(True):
        found = least_squares(
            jax.jit(gaps), first, jax.jit(jax.jacfwd(gaps)), (lower, np.inf), x_scale="jac"
        )
    return {**NO_GROWTH, **dict(zip(function.names, found.x, strict=True))}, found.success


def departures(model, fit, rows, early):
    """The estimates, and whether they converged, after each change to the main fit."""
    changed = variants(rows, early)
    fits = {label: jaxcov.fit(model, each, **AS_PAPERS) for label, each in changed.items()}
    fits["no loadings"] = jaxcov.fit(model, fit.moments, fix={"lambda": 1, "phi": 1}, **AS_PAPERS)
    found = {label: (each.params, each.converged) for label, each in fits.items()}
    for label, raw, by_size in (
        ("cohorts averaged by size", True, True),
        ("centred within cohorts", False, True),
        ("cohorts averaged equally", True, False),
    ):
        by_entry = panel_of(early).moments(by="entry", raw_products=raw)
        found[label] = averaged_by_hand(model, by_entry, fit.params, by_size)
    return found


def average_year(params):
    """`var_shock` and `var_transitory` are the first year's, whose loadings are 1. Average them."""
    lambdas, phis = ([params[n] for n in params if n.startswith(of)] for of in ("lambda[", "phi["))
    squares = {"var_shock": [1, *lambdas, *lambdas[-1:]], "var_transitory": [1, *phis]}
    averages = {n: params[n] * sum(x**2 for x in own) / len(own) for n, own in squares.items()}
    return {**params, **averages}


def row(params, converged):
    averaged = average_year(dict(params))
    return [*(averaged[name] for name in SHOWN), converged]


def errors_of(fit):
    return [
        fit.delta_method(lambda params, name=name: average_year(params)[name])["std_error"].item()
        if name.startswith(("var_shock", "var_transitory"))
        else fit.std_errors[name]
        for name in SHOWN
    ]


def main(path, small=False):
    rows = pd.read_csv(path)
    rows = rows.assign(id=rows.iloc[:, 0], year=1900 + rows["year"] % 100)  # 67 or 1967
    early = rows[rows["year"] <= 1992]
    moments = panel_of(early).moments(raw_products=True)
    fits = {name: jaxcov.fit(model, moments, **AS_PAPERS) for name, model in MODELS.items()}
    print(jaxcov.table(fits))
    if not small:
        # The null puts var_beta on its bound, where a Wald test rejects too often.
        print(fits["HIP"].distance_test("var_beta = cov_alpha_beta = 0", bootstrap=199))

    by_age = panel_of(rows[rows["year"].between(1968, 1993)], by_age=True)
    table = {}
    for name, fit in fits.items():
        table[name, "published"] = [*PUBLISHED[name], ""]
        closer = jaxcov.fit(MODELS[name], by_age.moments(raw_products=True), **AS_PAPERS)
        for label, each in (("main fit", fit), ("by age, 1968-93", closer)):
            table[name, label] = row(each.params, each.converged)
            table[name, f"{label}: errors"] = [*errors_of(each), ""]
        if not small:
            held = jaxcov.fit(MODELS[name], moments, fix={"rho": PUBLISHED[name][0]}, **AS_PAPERS)
            print(f"{name}: the objective is {held.objective:.4f} at the published rho")
            for label, found in departures(MODELS[name], fit, rows, early).items():
                table[name, label] = row(*found)
    comparison = pd.DataFrame(
        table.values(), pd.MultiIndex.from_tuples(table), [*SHOWN, "converged"]
    )
    print("var_shock and var_transitory are those of the average year.")
    print(comparison.to_string(float_format="{:.3g}".format))
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument(
        "--small", action="store_true", help="skip the test of growth and the further rows"
    )
    main(**vars(parser.parse_args()))
