"""What top-coding does to estimates, when the records are dropped, capped, imputed or flagged.

    python examples/top_coding.py [PEOPLE]

Log earnings are a fixed effect, a random walk and a little noise, about a rising mean. A ceiling
that rises with the mean censors 30% of them, and hides most of the same people year after year.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxcov

TRUTH = {"var_alpha": 0.1, "var_walk": 0.01, "var_transitory": 0.004}
MODEL = jaxcov.models.permanent_transitory(ma=0)
YEARS = np.arange(2000, 2010)


def simulate(people, seed=0):
    frame = jaxcov.simulate(MODEL, TRUTH, people=people, periods=len(YEARS), first=2000, seed=seed)
    frame = frame.to_frame()
    trend = 10 + 0.02 * (frame["time"] - 2000)
    frame["ceiling"] = trend + frame["y"].quantile(0.7)
    frame["uncensored"] = trend + frame["y"]
    frame["y"] = np.minimum(frame["uncensored"], frame["ceiling"])
    return frame


def estimates(rows, y):
    panel = rows.to_panel(y=y, experience="experience", accept="top_coded")
    return jaxcov.fit(MODEL, panel.moments(), weights="model-optimal").params


def main(people=20_000):
    rows = jaxcov.Selection(simulate(people), id="id", time="time")
    table = {"truth": TRUTH, "uncensored": estimates(rows, "uncensored")}
    # The first three methods are biased, and each fit warns of it.
    warnings.filterwarnings("ignore", ".*top-coded", jaxcov.JaxcovWarning)
    for method in ("drop", "cap", "impute", "flag"):
        treated = rows.top_code("y", ceiling="ceiling", method=method, logged=True)
        table[method] = estimates(treated, "y")
    print(treated.losses["note"].iloc[-1])
    print(pd.DataFrame(table).T.round(4).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
