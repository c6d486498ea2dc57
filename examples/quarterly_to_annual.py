"""What a quarterly earnings process looks like in annual data (Hoffmann 2019, appendix table 3).

    python examples/quarterly_to_annual.py [--small]

As in the paper: simulate quarters, add them up to years, and fit the same model to the years. The
quarterly values are plausible ones, because the appendix does not print the paper's.
"""

import sys
import warnings
from functools import partial

import pandas as pd

import jaxcov

QUARTERLY = {
    **{"var_alpha": 0.02, "var_beta": 2.5e-7, "cov_alpha_beta": -5e-5, "var_walk": 6e-4},
    **{"rho": 0.88, "var_initial": 0.09, "var_transitory": 0.004, "var_shock": 4e-3},
    **{"var_shock[h^1]": -1.5e-4, "var_shock[h^2]": 4.5e-6},
    **{"var_shock[h^3]": -5e-8, "var_shock[h^4]": 2e-10},
}
PAPER = {"var_alpha": 0.021, "var_beta": 4e-6, "cov_alpha_beta": -3e-4, "var_walk": 0.0024}
PAPER |= {"rho": 0.632, "var_initial": 0.078, "var_transitory": 0}


def main(small):
    panel = jaxcov.simulate(
        "hoffmann-stationary",
        QUARTERLY,
        people=3000 if small else 200_000,
        periods=40 if small else 108,
        first="1975Q1",
        entry_every=4,
        attrition=0.005,
        annual="total",
    )
    moments, model = panel.moments(by="entry"), jaxcov.models.hoffmann_stationary()
    fit = partial(jaxcov.fit, model, admissible=False)  # as the paper does
    results = {"annual": fit(moments)}
    if not small:
        no_growth = {"var_beta": 0, "cov_alpha_beta": 0}
        results["annual, no growth"] = fit(moments, fix=no_growth)
        # The way back: the quarterly model, matched to the annual moments.
        results["quarterly, from years"] = fit(moments.time_aggregated("quarter"))
    table = {"quarterly truth": QUARTERLY} | {k: result.params for k, result in results.items()}
    table["paper's annual"] = PAPER
    print(panel, moments, sep="\n")
    print(pd.DataFrame(table).loc[list(PAPER)].to_string(float_format="{:.3g}".format))
    for label, result in results.items():
        print(*(f"{label}: {notice.message}\n" for notice in result.warnings), sep="", end="")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)  # main prints them
    main(small="--small" in sys.argv)
