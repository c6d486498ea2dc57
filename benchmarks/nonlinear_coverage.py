"""How often the default intervals of `abb` cover the truth, and the size of its test of linearity.

    python benchmarks/nonlinear_coverage.py [--people N] [--replicates R] [--linear] [--ages]

The truth is that of nonlinear_process.py, or with --linear, its autoregression alone. --ages adds
terms in experience to the fits. A replicate of 1,000 people takes a few seconds.
"""

import argparse
import warnings

import nonlinear_process as process
import numpy as np
import pandas as pd

import jaxcov


def fits(people, replicates, bend, experience):
    for seed in range(replicates):
        frame = process.draw(people, seed, bend)
        yield jaxcov.fit("abb", jaxcov.Panel(frame, **process.COLUMNS, experience=experience))


def coverage(people, replicates, experience=None):
    """Tabulate each quantity's error and coverage, over its cells and the replicates."""
    truth = process.truth()
    truth["mean persistence"] = truth["persistence"].mean()
    rows = []
    for result in fits(people, replicates, 1.0, experience):
        tables = {
            name: getattr(result, name)() for name in ("persistence", "dispersion", "skewness")
        }
        tables["mean persistence"] = result.persistence(average=True)
        for name, table in tables.items():
            rows.append(table.assign(quantity=name, true=np.ravel(truth[name])))
        rows.append(rows[-4].query("rank == 0.5 and shock == 0.5").assign(quantity="at the centre"))
    table = pd.concat(rows)
    table["bias"] = table["estimate"] - table["true"]
    table["rmse"] = table["bias"] ** 2
    table["coverage"] = table["true"].between(table["lower"], table["upper"])
    means = table.groupby("quantity", sort=False)[["bias", "rmse", "coverage"]].mean()
    return means.assign(rmse=means["rmse"] ** 0.5)


def size(people, replicates, experience=None):
    """Give the share of linear panels in which the test rejects at 5%."""
    tests = [result.linearity_test() for result in fits(people, replicates, 0.0, experience)]
    return np.mean([test.p_value < 0.05 for test in tests])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--linear", action="store_true")
    parser.add_argument("--ages", dest="experience", action="store_const", const="experience")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    design = (options.people, options.replicates, options.experience)
    if options.linear:
        print(f"The test rejects {size(*design):.1%} of the time.")
    else:
        print(coverage(*design).round(3).to_string())
