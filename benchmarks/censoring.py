"""Fits to top-coded earnings: their bias and coverage, fat tails, and a quarterly register.

    python benchmarks/censoring.py coverage [REPLICATES]
    python benchmarks/censoring.py cohorts [REPLICATES]
    python benchmarks/censoring.py tails [REPLICATES]
    python benchmarks/censoring.py register [PEOPLE [GB]]

The first three have 20,000 people for ten years, with a fixed effect, a random walk and noise.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from itertools import product

import numpy as np
import pandas as pd
from register import written

import jaxcov

TRUTH = {"var_alpha": 0.1, "var_walk": 0.01, "var_transitory": 0.004}
MODEL = jaxcov.models.permanent_transitory(ma=0)
FITS = {
    "levels": ({}, "identity"),
    "levels, model-optimal": ({}, "model-optimal"),
    "differences": ({"differences": True}, "identity"),
}
# The mixture's kurtosis is 18, near that of yearly changes in registers.
SHOCKS = {"t(5)": "t(5)", "kurtosis 18": "mixture(0.9, 0, 0.5; 0.1, 0, 2.78)"}


def drawn(replicate, share=0.3, normal_effect=False, **design):
    """A table with the `latent` earnings, and a ceiling that censors this `share` of them."""
    truth = TRUTH | {"var_alpha": 0} if normal_effect else TRUTH
    panel = jaxcov.simulate(MODEL, truth, people=20_000, periods=10, replicate=replicate, **design)
    frame = panel.to_frame()
    frame["educ"] = frame["id"] % 2
    frame["latent"] = frame["y"]
    if normal_effect:  # whatever the shocks are
        person, ids = pd.factorize(frame["id"])
        effects = np.random.default_rng(replicate).normal(0, TRUTH["var_alpha"] ** 0.5, len(ids))
        frame["latent"] += effects[person]
    if "entries" in design:
        frame["latent"] += 0.3 * frame["educ"] + 0.015 * frame["experience"]
    return frame.assign(ceiling=frame["latent"].quantile(1 - share))


def panel_of(frame, ceiling):
    roles = {"id": "id", "time": "time", "y": "latent", "experience": "experience"}
    return jaxcov.Panel(frame, **roles, ceiling=ceiling)


def tabulated(results):
    """For each fit and parameter, in per cent: the error of the estimates, and the coverage."""
    table = pd.concat(
        [result.tidy().rename_axis("term").reset_index().assign(fit=fit) for fit, result in results]
    )
    truth = table["term"].map(TRUTH)
    table["error"] = 100 * (table["estimate"] / truth - 1)
    table["within"] = 100 * (table["error"].abs() < 10)
    table["covers"] = 100 * truth.between(table["lower"], table["upper"])
    columns = {"bias": ("error", "mean"), "spread": ("error", "std")}
    columns |= {"within 10%": ("within", "mean"), "coverage": ("covers", "mean")}
    return table.groupby(["fit", "term"], sort=False).agg(**columns).round(1)


def coverage(replicates=20):
    def results():
        for replicate in range(replicates):
            panel = panel_of(drawn(replicate), "ceiling")
            for name, (moments, weights) in FITS.items():
                yield name, jaxcov.fit(MODEL, panel.moments(**moments), weights=weights)

    return tabulated(results())


def cohorts(replicates=10):
    """With 25 entry cohorts, attrition and a first stage."""

    def results():
        for replicate in range(replicates):
            frame = drawn(replicate, entries=range(-23, 2), attrition=0.03)
            panel = panel_of(frame, "ceiling").residualize("C(time) + educ + experience")
            yield "levels by experience", jaxcov.fit(MODEL, panel.moments(by="experience"))
            yield "differences", jaxcov.fit(MODEL, panel.moments(differences=True))

    return tabulated(results())


def tails(replicates=5):
    """The mean gap from the estimate on the latent earnings, in per cent of the truth."""

    def estimates(frame, ceiling):
        panel = panel_of(frame, ceiling)
        found = {}
        for name in ("levels", "differences"):
            found[name] = jaxcov.fit(MODEL, panel.moments(**FITS[name][0]), se=None).params
        return pd.concat(found)

    table = {}
    for where, shocks, share in product(("shocks", "all"), SHOCKS, (0.1, 0.3)):
        design = {"normal_effect": where == "shocks", "shocks": SHOCKS[shocks]}
        frames = (drawn(replicate, share, **design) for replicate in range(replicates))
        gaps = [estimates(frame, "ceiling") - estimates(frame, None) for frame in frames]
        gap = sum(gaps) / replicates
        table[where, shocks, share] = 100 * gap / gap.index.get_level_values(1).map(TRUTH)
    return pd.DataFrame(table).T.round(1)


def register(people=150_000, gb=2):
    """The whole command on 116 quarters in yearly files, with and without 30% censored."""
    flags = "--id id --time time --y y --experience experience --by entry --model hoffmann"
    flags += f" --controls C(time) --memory {gb} --intervals wald --json"
    table = {}
    with tempfile.TemporaryDirectory() as folder:
        written(folder, people, True)
        for name, more in (("censored", ["--ceiling", "0.14"]), ("latent", [])):
            command = [sys.executable, "-m", "jaxcov", "fit", folder, *flags.split(), *more]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
                result = json.load(child.stdout)
                _, _, usage = os.wait4(child.pid, 0)
            cost = {"CPU seconds": usage.ru_utime + usage.ru_stime, "GB": usage.ru_maxrss / 2**20}
            table[name] = cost | result["params"]
            table[f"{name}: error"] = result["std_errors"]
            print(*(note["message"] for note in result["notes"] if note["code"] == "censored"))
    return pd.DataFrame(table).head(14).map("{:.3g}".format)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    studies = {study.__name__: study for study in (coverage, cohorts, tails, register)}
    print(studies[sys.argv[1]](*map(int, sys.argv[2:])).to_string())
