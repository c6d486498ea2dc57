"""Register-sized data, end to end: simulate, fit `hoffmann`, and compare three kinds of error.

    python examples/administrative_data.py [--small]

100,000 people enter in 29 yearly cohorts and are followed for up to 116 quarters.
"""

import sys

import numpy as np
import pandas as pd

import jaxcov

PROCESS = {
    **{"var_alpha": 0.02, "var_beta": 2e-6, "cov_alpha_beta": -6e-5, "var_walk": 5e-4},
    **{"rho": 0.88, "var_initial": 0.08, "var_transitory": 0.004, "var_shock": 8e-3},
    **{"var_shock[h^1]": -3e-4, "var_shock[h^2]": 9e-6},
    **{"var_shock[h^3]": -1e-7, "var_shock[h^4]": 4e-10},
}


def main(small):
    people, years, replicates = (3000, 6, 20) if small else (100_000, 29, 200)
    truth = dict(PROCESS)
    for k in range(2, years):
        truth |= {f"p[{1975 + k}]": 1 + 0.006 * k, f"lambda[{1975 + k}]": 1 + 0.1 * np.sin(k / 2)}
    panel = jaxcov.simulate(
        "hoffmann",
        truth,
        people=people,
        periods=4 * years,
        first="1975Q1",
        entry_every=4,
        attrition=0.005,
    )
    moments = panel.moments(by="entry")
    as_papers = {"intervals": "wald", "admissible": False}
    result = jaxcov.fit("hoffmann", moments, se="sandwich", **as_papers)
    resampled = result.bootstrap(replicates)
    table = pd.DataFrame(
        {
            "true": pd.Series(truth),
            "estimate": result.params,
            "by person": result.std_errors,
            "by cohort": jaxcov.fit("hoffmann", moments, se="cohort", **as_papers).std_errors,
            "bootstrap": resampled.std_errors,
        }
    )
    print(panel, moments, sep="\n")
    print(table.loc[list(PROCESS)].to_string(float_format="{:.3g}".format))
    print(f"{len(resampled.failures)} of {replicates} bootstrap replicates failed.")
    for kind in ("by cohort", "bootstrap"):
        low, median, high = (table[kind] / table["by person"]).quantile([0, 0.5, 1])
        print(f"Errors {kind} over those by person: median {median:.2f}, {low:.2f} to {high:.2f}.")
    misses = (table["estimate"] - table["true"]).abs()
    for kind in ("by person", "by cohort", "bootstrap"):
        held = (misses < 1.96 * table[kind]).sum()
        print(f"Within 1.96 errors {kind} of the truth: {held} of {table[kind].count()} estimates.")


if __name__ == "__main__":
    main(small="--small" in sys.argv)
