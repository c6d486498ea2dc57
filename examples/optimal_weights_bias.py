"""Altonji and Segal's result: optimal weights bias variances downward, most of all with fat tails.

    python examples/optimal_weights_bias.py [--small]

Ten periods of white noise give ten estimates of one variance. A period whose variance comes out
high also seems imprecise, so estimated weights count it for less. Equal weights have no bias.
"""

import sys

import pandas as pd

import jaxcov


def main(small):
    tables = {
        shocks: jaxcov.montecarlo(
            jaxcov.models.Transitory(),
            {"var_transitory": 1},
            replicates=200 if small else 2000,
            people=50 if small else [50, 500],
            periods=10,
            shocks=shocks,
            moments={"max_lag": 0},
            weights=["identity", "optimal"],
            se="sandwich",  # as in the paper; the default intervals allow for the bias
            intervals="wald",
        ).tidy()
        for shocks in (["t(5)"] if small else ["normal", "t(5)"])
    }
    table = pd.concat(tables, names=["shocks"]).reset_index()
    columns = ["bias", "bias_error", "rmse", "coverage", "failed"]
    print(table.set_index(["shocks", "people", "weights"])[columns].round(4).to_string())


if __name__ == "__main__":
    main(small="--small" in sys.argv)
