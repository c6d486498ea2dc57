"""A non-linear process that `abb` does not nest, with its persistence in closed form.

With S softplus, L logistic and z standard normal:

    eta' = .95 eta + .12 z + .06 bend (S(-4 eta) S(2z - 1) - S(4 eta) S(-2z - 1))
    persistence = .95 - .24 bend (L(-4 eta) S(2z - 1) + L(4 eta) S(-2z - 1))
    first eta ~ N(0, .4^2)        eps ~ .85 N(0, .08^2) + .15 N(0, .4^2)
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

WAVES = 6
TWELFTHS = np.arange(1, 12) / 12
COLUMNS = {"id": "id", "time": "year", "y": "y"}


def softplus(x):
    return np.logaddexp(0, x)


def moved(eta, z, bend=1.0):
    reversal = softplus(-4 * eta) * softplus(2 * z - 1) - softplus(4 * eta) * softplus(-2 * z - 1)
    return 0.95 * eta + 0.12 * z + 0.06 * bend * reversal


def states(random, people, bend=1.0):
    path = [0.4 * random.normal(size=people)]
    while len(path) < WAVES:
        path.append(moved(path[-1], random.normal(size=people), bend))
    return np.column_stack(path)


def draw(people, seed, bend=1.0):
    """Draw a long frame, with `eta` beside `y`, and three cohorts that are 15 years apart."""
    random = np.random.default_rng(seed)
    eta = states(random, people, bend)
    z = random.normal(size=eta.shape)
    y = eta + z * np.where(random.random(eta.shape) < 0.15, 0.4, 0.08)
    person, wave = np.indices(eta.shape).reshape(2, -1)
    columns = {"id": person, "year": 2000 + wave, "experience": wave + 15 * (person % 3)}
    return pd.DataFrame(columns).assign(y=y.ravel(), eta=eta.ravel())


def truth():
    """Give persistence, dispersion and skewness at the twelfths of the population's states."""
    eta = np.quantile(states(np.random.default_rng(0), 200_000), TWELFTHS)[:, None]
    z = ndtri(TWELFTHS)
    lost = expit(-4 * eta) * softplus(2 * z - 1) + expit(4 * eta) * softplus(-2 * z - 1)
    low, median, high = moved(eta, z[[0, 5, -1]]).T
    return {
        "persistence": 0.95 - 0.24 * lost,
        "dispersion": high - low,
        "skewness": (high + low - 2 * median) / (high - low),
    }
