"""Panels of several variables, drawn shock by shock with none of jaxcov's code."""

import numpy as np
import pandas as pd

import jaxcov
from jaxcov.models import Permanent, Persistent, Transitory

WAGES = (
    Permanent(on={"w": 1, "h": "income_effect"})
    + Persistent(on={"w": 1, "h": "elasticity"})
    + Transitory(on="w")
    + Transitory(name="noise", on="h")
)
WAGE_VALUES = {"var_alpha": 0.1, "income_effect": -0.3, "rho": 0.6, "var_shock": 0.08}
WAGE_VALUES |= {"elasticity": 0.5, "var_transitory": 0.04, "noise.var_transitory": 0.03}


def long(first=2000, **tables):
    people, periods = next(iter(tables.values())).shape
    person, period = np.indices((people, periods)).reshape(2, -1)
    columns = {name: table.ravel() for name, table in tables.items()}
    return pd.DataFrame({"id": person, "time": first + period, **columns})


def panel(frame, y=("w", "h"), **options):
    return jaxcov.Panel(frame, id="id", time="time", y=list(y), **options)


def autoregression(shocks, rho):
    z = shocks.copy()
    for t in range(1, z.shape[1]):
        z[:, t] += rho * z[:, t - 1]
    return z


def wages(people=400, periods=5, seed=0, gaps=0.0):
    random, v = np.random.default_rng(seed), WAGE_VALUES

    def normal(name, width=periods):
        return random.normal(0, v[name] ** 0.5, (people, width))

    alpha, z = normal("var_alpha", 1), autoregression(normal("var_shock"), v["rho"])
    w = alpha + z + normal("var_transitory")
    h = v["income_effect"] * alpha + v["elasticity"] * z + normal("noise.var_transitory")
    for table in (w, h):
        table[random.uniform(size=table.shape) < gaps] = np.nan
    return long(w=w, h=h, x=random.normal(size=w.shape))


def households(people, periods, ma=0.0, steps=None, seed=0):
    """Levels with phi = 0.6 and psi = 0.2. With `steps`, income is a mean over so many."""
    random = np.random.default_rng(seed)

    def normal(variance, *shape):
        return random.normal(0, variance**0.5, (people, *shape))

    within = steps or 1
    path = normal(0.03 / within, periods * within).cumsum(axis=1).reshape(people, periods, within)
    e, alpha = normal(0.05, periods + 1), normal(0.1, 1)
    y = alpha + path.mean(axis=2) + e[:, 1:] + ma * e[:, :-1]
    c = 0.9 * alpha + 0.6 * path[..., -1] + 0.2 * e[:, 1:].cumsum(axis=1)
    return long(y=y, c=c + normal(0.01, periods).cumsum(axis=1) + normal(0.04, periods))


def assert_recovers(result, truth):
    """`truth` is by stem."""
    table = result.params.to_frame().join(result.std_errors)  # intervals would take far longer
    table["true"] = [truth.get(name, truth.get(name.split("[")[0])) for name in table.index]
    table = table.dropna(subset="true")
    assert {name.split("[")[0] for name in truth} == {name.split("[")[0] for name in table.index}
    assert result.converged
    assert ((table.estimate - table.true).abs() < 4 * table.std_error).all(), table
