"""The ends of spells, and the gap between estimates in levels and in differences.

    python examples/ends_of_spells.py [PSID.csv] [--small]

In the manner of Daly, Hryshko and Manovskii. Earnings are noisier in the years next to a missing
one. In changes, that noise has no later or earlier change to undo it, and so looks permanent. In
levels it looks transitory. A model that knows each person's place in their spell gives one answer.

With no file, the panel is simulated. PSID.csv has the columns id, year, exper and resid: the sample
of Guvenen (2009), from github.com/JingjieX/Earnings-Estimation.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcov
from jaxcov.models import ByCovariates, Permanent, Transitory

PLAIN = Permanent(walk=True) + Transitory()
WITH_EDGES = Permanent(walk=True) + Transitory(variance=ByCovariates("spell_edge"))
TRUTH = {
    "var_alpha": 0.1,
    "var_walk": 0.01,
    "var_transitory": 0.04,
    "var_transitory[spell_edge]": 0.25,
}


def simulated(people, years=16):
    """Spells start and end at random, and earnings follow the model with edges."""
    random = np.random.default_rng(0)
    ends = np.sort(random.integers(-6, years + 6, (people, 2)), axis=1)
    is_seen = (ends[:, :1] <= np.arange(years)) & (np.arange(years) <= ends[:, 1:])
    person, year = np.nonzero(is_seen)
    rows = pd.DataFrame({"id": person, "year": year, "y": random.normal(size=len(year))})
    pattern = jaxcov.Panel(rows, id="id", time="year", y="y", experience="year")
    return jaxcov.simulate(WITH_EDGES, TRUTH, like=pattern)


def main(path=None, small=False):
    if path is None:
        panel = simulated(20_000 if small else 100_000)
    else:
        panel = jaxcov.read_panel(path, id="id", time="year", y="resid", experience="exper")
    moments = {"levels": panel.moments(), "changes": panel.moments(differences=True)}
    fits = {
        f"{name}, {kind}": jaxcov.fit(model, own, weights="counts")
        for name, model in {"plain": PLAIN, "with edges": WITH_EDGES}.items()
        for kind, own in moments.items()
    }
    print(jaxcov.table(fits))
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--small", action="store_true", help="simulate fewer people")
    main(**vars(parser.parse_args()))
