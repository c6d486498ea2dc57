"""The whole survey bootstrap in NumPy and SciPy: `survey_baseline.py FILE REPLICATES`."""

import json
import sys

import baseline
import numpy as np
import pandas as pd


def read_wages(path):
    wide = pd.read_csv(path).pivot(index="nr", columns="year", values="lwage")
    return np.ascontiguousarray(wide)


def read_problem(path):
    y = read_wages(path)
    model, upper = baseline.ar_model(y.shape[1]), np.triu_indices(y.shape[1])
    return len(y), lambda people: (model, np.cov(y[people], rowvar=False)[upper])


if __name__ == "__main__":
    n, problem = read_problem(sys.argv[1])
    guess = np.r_[0.1, 0.3, 0.2, 0.2, np.ones(14)]
    estimate = baseline.fit(*problem(np.arange(n)), guess, "lm")
    random = np.random.default_rng(0)
    draws = [
        baseline.fit(*problem(random.integers(n, size=n)), estimate.x, "lm").x
        for _ in range(int(sys.argv[2]))
    ]
    print(json.dumps({"objective": 2 * estimate.cost, "rho_sd": np.std(draws, axis=0)[1]}))
