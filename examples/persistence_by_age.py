"""Do earnings shocks last longer in mid-career? In the manner of Karahan and Ozkan (2013).

    python examples/persistence_by_age.py [PSID.csv] [--small]

Persistence and the variances of both shocks are polynomials in experience. The fit gives them at
several ages with intervals, a test that persistence is constant, and a chain for a macro model.

PSID.csv has an identifier, and then year, exper and logearn, for 1,270 men in 1967-96.
psid_recipe.toml selects them from ready_newdata.dta, in github.com/JingjieX/Earnings-Estimation.
With no file, a panel is simulated from made-up values, which are shown beside the estimates.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcov
from jaxcov.models import Permanent, Persistent, Polynomial, Transitory

QUADRATIC = Polynomial(2)
MODEL = jaxcov.Model(
    [
        Permanent(),
        Persistent(rho=QUADRATIC, variance=QUADRATIC, initial=True),
        Transitory(variance=QUADRATIC),
    ],
    name="by age",
)
# The coefficients of 1, h and h^2 in the simulated panel.
PROFILES = {
    "rho": (0.7, 0.02, -0.0004),
    "var_shock": (0.05, -0.003, 0.00007),
    "var_transitory": (0.07, -0.002, 0.00005),
}
EXPERIENCE = (5, 20, 35)
ROWS = [f"{stem}[h={h}]" for stem in PROFILES for h in EXPERIENCE]


def simulated(people):
    true = {"var_alpha": 0.08, "var_initial": 0.1}
    for stem, coefficients in PROFILES.items():
        true |= dict(zip([stem, f"{stem}[h^1]", f"{stem}[h^2]"], coefficients, strict=True))
    entries = range(1960, 1991, 5)
    return jaxcov.simulate(MODEL, true, people=people, first=1985, periods=15, entries=entries)


def psid(path):
    rows = pd.read_csv(path)
    panel = jaxcov.Panel(rows, id=rows.columns[0], time="year", y="logearn", experience="exper")
    return panel.residualize("C(year) * (exper + I(exper**2) + I(exper**3))")


def main(path=None, small=False):
    panel = simulated(40_000) if path is None else psid(path)
    moments = panel.moments(by="experience", min_count=100)
    intervals = "wald" if small else "score"
    result = jaxcov.fit(MODEL, moments, weights="counts", intervals=intervals, derive=ROWS)

    table = result.derived()[["estimate", "std_error", "lower", "upper"]]
    if path is None:
        curves = [np.polyval(terms[::-1], EXPERIENCE) for terms in PROFILES.values()]
        table.insert(0, "true", np.concatenate(curves))
    test = result.wald_test("rho[h^1] = rho[h^2] = 0")
    chain = result.markov_chain(7, ages=40, mean_one=True)
    print(table.round(4), test, chain, sep="\n\n")
    return table, test, chain


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--small", action="store_true", help="Wald's intervals, with no refits")
    main(**vars(parser.parse_args()))
