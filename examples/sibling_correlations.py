"""How alike brothers' permanent earnings are at each age, with calendar loadings.

    python examples/sibling_correlations.py [--small]

In the manner of Bingley and Cappellari. Brothers share a level, a slope and a random walk, and meet
each step of it at the same age. Each also has a permanent part and noise of his own. Their Danish
register is closed, so the brothers here are simulated, and then read from a long file.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcov
from jaxcov.models import Permanent, Transitory

YEARS = np.arange(2001, 2013)
AGES = (2, 10, 18)  # in years since entry
LOADINGS = {f"p[{year}]": 1 + 0.02 * (year - 2001) for year in YEARS[1:]}
TRUTH = {"var_alpha": 0.05, "cov_alpha_beta": -0.003, "var_beta": 0.0003, "var_walk": 0.001}
TRUTH |= {"own.var_alpha": 0.04, "own.var_walk": 0.006, "own.var_transitory": 0.05} | LOADINGS


def brothers_model():
    both = {"y_1": 1, "y_2": 1}
    model = Permanent(growth=True, walk=True, loadings="year", arrives="age", on=both)
    for name, variable in {"own": "y_1", "second": "y_2"}.items():
        model += Permanent(walk=True, loadings="year", name=name, on=variable)
        model += Transitory(name=name, on=variable)
    # The brothers' own parts follow one process, and all permanent parts have one price.
    ties = {f"second.var_{part}": f"own.var_{part}" for part in ("alpha", "walk", "transitory")}
    ties |= {f"{name}.{loading}": loading for name in ("own", "second") for loading in LOADINGS}
    return model.restrict(tie=ties)


def read(rows):
    """Brothers are numbered by their year of birth, and get their own columns: y_1, age_1, ..."""
    return jaxcov.Panel(
        rows,
        id="family",
        time="year",
        relative="person",
        birth_order="born",
        y=["y_1", "y_2"],
        experience=["age_1", "age_2"],
        entry_age=25,
    )


def simulated_rows(families):
    """A row for each brother and year, as a register would have them."""
    random = np.random.default_rng(0)
    older = random.choice(np.arange(1960, 1981, 4), families)
    born = np.column_stack([older, older + random.choice([2, 5], families)]).ravel()
    people = pd.DataFrame({"person": np.arange(2 * families), "born": born})
    rows = people.assign(family=people["person"] // 2).merge(pd.Series(YEARS, name="year"), "cross")
    rows = rows.assign(age=rows["year"] - rows["born"], y=random.normal(size=len(rows)))
    rows = rows[rows["age"] >= 25]
    drawn = jaxcov.simulate(brothers_model(), TRUTH, like=read(rows)).to_frame()
    drawn = rows.merge(drawn, left_on=["family", "year"], right_on=["id", "time"])
    return rows.assign(y=np.where(drawn["person"] % 2, drawn["y_2"], drawn["y_1"]))


def correlation(h):
    """The shared part's share of permanent variance at experience `h`. Loadings cancel."""
    shared = f"(var_alpha + 2 * cov_alpha_beta * {h} + var_beta * {h}^2 + var_walk * {h})"
    return f"{shared} / ({shared} + own.var_alpha + own.var_walk * {h})"


def main(small=False):
    panel = read(simulated_rows(4000 if small else 20_000))
    rows = {f"correlation_at_{25 + h}": correlation(h) for h in AGES}
    result = jaxcov.fit(brothers_model(), panel.moments(by="entry"), weights="counts", derive=rows)
    print(result)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="simulate fewer families")
    main(**vars(parser.parse_args()))
