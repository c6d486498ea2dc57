"""How often the 95% intervals of facts cover, with fat tails, ties and real people.

    python benchmarks/fact_intervals.py [FOLDER]

The folder holds the real files that interval_designs.py names. Year means are removed, so the first
stage is allowed for too. The truth is from 200,000 people, or from the whole file.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from interval_designs import real_file
from interval_measures import resampled

import jaxcov

PEOPLE, MANY, YEARS, REPLICATES = 545, 200_000, 8, 300
PERMANENT, TRANSITORY = 0.15, 0.25


def mixture(random, shape):
    is_large = random.random(shape) < 0.15
    return np.where(is_large, random.normal(-2, 4, shape), random.normal(size=shape)) / 1.9


SHOCKS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "mixture": mixture,
    "t(5)": lambda random, shape: random.standard_t(5, shape),
    "ties": mixture,
    "rounded": mixture,
}


def simulated(kind, number):
    """With ties, 30% of earnings are last year's. Rounded ones are in whole thousands."""
    random = np.random.default_rng([2, number + 1] if number is not None else 2)
    shape = (PEOPLE if number is not None else MANY, YEARS)
    walk, noise = (SHOCKS[kind](random, shape) for _ in range(2))
    y = (
        random.normal(10.3, 0.4, (shape[0], 1))
        + PERMANENT * walk.cumsum(axis=1)
        + TRANSITORY * noise
    )
    if kind == "ties":
        for year in range(1, YEARS):
            y[:, year] = np.where(random.random(shape[0]) < 0.3, y[:, year - 1], y[:, year])
    if kind == "rounded":
        y = np.log(np.maximum(np.exp(y).round(-3), 1000))
    y[random.random(shape) < 0.05] = np.nan
    frame = pd.DataFrame(y).stack().dropna().rename_axis(["id", "year"]).reset_index(name="y")
    # A lone million among rounded earnings looks like the code 999,999.
    return jaxcov.Panel(frame, id="id", time="year", y="y", accept="survey_codes")


def facts(panel):
    found = panel.residualize("C(year)").describe(lags=1)
    moves = found.transitions()
    moves["fact"] = "transition " + moves["origin"].astype(str) + moves["destination"].astype(str)
    return pd.concat([found.tidy(), moves]).set_index("fact")


def coverage(kind, replicates, folder=None):
    if kind in SHOCKS:
        draw = partial(simulated, kind)
    else:
        frame, columns = real_file(folder, kind)
        draw = resampled(frame, **columns)
    truth = facts(draw(None))["value"]
    if kind == "t(5)":  # a sample of any size falls short of it
        fourth = (PERMANENT**4 + 2 * TRANSITORY**4) / (PERMANENT**2 + 2 * TRANSITORY**2) ** 2
        truth["kurt_change[1]"], truth["skew_change[1]"] = 3 + 6 * fourth, 0
    covered = []
    for number in range(replicates):
        own = facts(draw(number)).reindex(truth.index)
        covered.append((own["lower"] <= truth + 1e-12) & (own["upper"] >= truth - 1e-12))
    return pd.concat(covered, axis=1).mean(axis=1).to_dict()


def main():
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    folder = sys.argv[1] if len(sys.argv) > 1 else None
    print("| data | median | kurtosis | Kelley's | below 92 |\n|---|--:|--:|--:|---|")
    for kind in [*SHOCKS, *(["wagepan", "PSID"] if folder else [])]:
        rates = 100 * pd.Series(coverage(kind, REPLICATES, folder))
        short = ", ".join(f"`{name}` {rate:.0f}" for name, rate in rates[rates < 92].items())
        shown = [rates.median(), rates["kurt_change[1]"], rates["kelley_change[1]"]]
        print(f"| {kind} | {' | '.join(f'{rate:.1f}' for rate in shown)} | {short} |", flush=True)


if __name__ == "__main__":
    main()
