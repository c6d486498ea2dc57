"""The designs of docs/coverage.md: for each, its words, its replicates, and how it is measured."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from interval_measures import by_study, intervals, resampled, simulated, tests, tests_by_study

import jaxcov
from jaxcov.models import Correlated, Permanent, Persistent, Transitory


def sty(*values):
    return dict(zip(("var_alpha", "rho", "var_shock", "var_transitory"), values, strict=True))


PLAIN, LASTING = sty(0.1, 0.7, 0.04, 0.06), sty(0.06, 0.95, 0.02, 0.06)
NEAR_A_BOUND = sty(0.1, 0.5, 0.08, 0.005)
RIP = sty(0.058, 0.988, 0.015, 0.061)
HIP = sty(0.022, 0.821, 0.029, 0.047) | {"var_beta": 0.00038, "cov_alpha_beta": -0.00066}
HOFFMANN = {"var_alpha": 0.02, "var_beta": 8e-5, "cov_alpha_beta": -4e-4, "var_walk": 0.0024}
HOFFMANN |= {"rho": 0.63, "var_initial": 0.08, "var_shock": 0.02, "var_transitory": 0.01}
NO_GROWTH = "var_beta = cov_alpha_beta = 0"
MIXTURE = "mixture(0.85, 0, 1; 0.15, -2, 4)"
FAT_TAILS = dict.fromkeys(("persistent", "transitory"), MIXTURE)
SMALL = {"people": 545, "periods": 8}
FACTS = ["var", "var_change[1]", "cov[2]", "size_corr[1]", "size_change_corr[1]"]
FACTS += ["kelley_change[1]", "crow_change[1]", "within_10[1]", "within_50[1]"]
COVARIANCES = ["var", "cov[1]", "cov[2]", "cov[3]", "cov[5]", "var_change[1]", "var_change[2]"]
# The real files in the folder that is given, and their columns.
FILES = {
    "wagepan": ("wagepan.csv", {"id": "nr", "y": "lwage", "experience": "exper"}),
    "PSID": ("psid_guvenen.csv", {"id": "id", "y": "resid", "experience": "exper"}),
    "laborsupply": (
        "laborsupply.csv",
        {"id": "id", "y": "lnwg", "experience": "age", "entry_age": 20},
    ),
    "wages": ("wages.csv", {"id": "id", "y": "lwage", "experience": "exp", "accept": "top_coded"}),
}


def fitting(model, draw, prepare=lambda panel: panel, **options):
    return lambda number: jaxcov.fit(model, prepare(draw(number)), **options)


def of_sty(truth, design, prepare=lambda panel: panel, **options):
    return partial(
        intervals, fitting("sty", simulated("sty", truth, **design), prepare, **options), truth
    )


def by_entry(panel):
    return panel.moments(by="entry")


def with_column(people, **column):
    """A balanced panel's design, with clusters or weights."""
    frame = jaxcov.simulate("sty", PLAIN, people=people, periods=8).to_frame()
    ((keyword, values),) = column.items()
    frame["extra"] = values[frame["id"] - 1]
    return {"like": jaxcov.Panel(frame, id="id", time="time", y="y", **{keyword: "extra"})}


def in_eight_clusters():
    return with_column(2000, cluster=(8 * np.sqrt(np.arange(2000) / 2000)).astype(int))


def through_a_file(prepare=lambda panel: panel.moments(), **saving):
    def read_back(panel):
        with tempfile.TemporaryDirectory() as folder:
            prepare(panel).save(Path(folder, "moments.txt"), omega=True, **saving)
            return jaxcov.read_moments(Path(folder, "moments.txt"))

    return read_back


def simulated_designs():
    wagepan = {"like": jaxcov.read_panel("example:wagepan", experience="exper")}
    fat = SMALL | {"shocks": FAT_TAILS}
    weighted = with_column(1000, person_weight=np.random.default_rng(0).lognormal(0, 0.8, 1000))
    cohorts = {"people": 8000, "periods": 8, "entry_every": 2, "attrition": 0.05}
    return {
        "easy": ("`sty`, 545 x 8", 1000, of_sty(PLAIN, SMALL)),
        "A": ("`sty` near a bound, 545 x 8", 1000, of_sty(NEAR_A_BOUND, SMALL)),
        "D": ("`sty` by entry, wagepan's pattern", 500, of_sty(LASTING, wagepan, by_entry)),
        "D2": ("the same, `diagonal`", 500, of_sty(LASTING, wagepan, by_entry, weights="diagonal")),
        "D3": (
            "the same, from a file with `Omega`",
            300,
            of_sty(LASTING, wagepan, through_a_file(by_entry)),
        ),
        "F": ("`sty`, fat tails, 545 x 8", 500, of_sty(PLAIN, fat)),
        "F2": ("the same, `optimal`", 500, of_sty(PLAIN, fat, weights="optimal")),
        "F3": (
            "the same, 100 people",
            500,
            of_sty(PLAIN, fat | {"people": 100}, weights="optimal"),
        ),
        "F4": ("F, `model-optimal`", 500, of_sty(PLAIN, fat, weights="model-optimal")),
        "F5": ("F, from a file with `Omega`", 500, of_sty(PLAIN, fat, through_a_file())),
        "L": (
            "`sty` in differences, 545 x 8",
            1000,
            in_differences(),
        ),
        "M": (
            "`sty` after a first stage, wagepan's pattern",
            500,
            of_sty(PLAIN, wagepan, lambda p: p.residualize("C(time) + C(experience)")),
        ),
        "N": ("`sty` in 8 unequal clusters, 2,000 x 8", 500, of_sty(PLAIN, in_eight_clusters())),
        "P": (
            "`sty`, fat tails, 4,000 x 8",
            400,
            of_sty(PLAIN, SMALL | {"people": 4000, "shocks": MIXTURE}),
        ),
        "Q": (
            "`sty` by entry, 4 cohorts of 2,000, first stage",
            400,
            of_sty(PLAIN, cohorts, lambda p: by_entry(p.residualize("C(time) + experience"))),
        ),
        "T": ("`sty`, lognormal survey weights, 1,000 x 8", 500, of_sty(PLAIN, weighted)),
        "U": ("two spouses, correlated shocks, 1,000 x 6", 300, couples()),
        "V": ("A, the decomposition's bands", 100, bands()),
        "K": ("`sty` by likelihood, 545 x 8", 150, of_sty(PLAIN, SMALL, method="ml")),
        "K2": ("the same near a bound", 150, of_sty(NEAR_A_BOUND, SMALL, method="ml")),
        "K3": (
            "the same in 30 cohorts of 10, with a mean for each",
            100,
            of_sty(PLAIN, many_means(), by_entry, method="ml"),
        ),
    }


def in_differences():
    """The fixed effect drops out of changes, so it has no estimate."""
    fit = fitting("sty", simulated("sty", PLAIN, **SMALL), lambda p: p.moments(differences=True))
    return partial(intervals, fit, {n: value for n, value in PLAIN.items() if n != "var_alpha"})


def many_means():
    return {"people": 300, "periods": 8, "first": 1, "entries": range(-28, 2)}


def couples():
    spouses = ("husband", "wife")
    model = Correlated(*(Persistent(name=who, on=who) for who in spouses))
    model += Correlated(*(Transitory(name=who, on=who) for who in spouses))
    truth = {"husband.rho": 0.95, "husband.var_shock": 0.02, "husband.var_transitory": 0.05}
    truth |= {"wife.rho": 0.85, "wife.var_shock": 0.04, "wife.var_transitory": 0.08}
    truth |= {"corr_shock": 0.3, "corr_transitory": -0.1}
    draw = simulated(model, truth, people=1000, periods=6)
    return partial(intervals, fitting(model, draw), truth)


def bands():
    """Of the last year's parts and their shares."""
    alpha, rho, shock, transitory = NEAR_A_BOUND.values()
    parts = {"permanent": alpha, "persistent": shock * (1 - rho**16) / (1 - rho**2)}
    parts["transitory"] = transitory
    truth = parts | {f"{name}_share": part / sum(parts.values()) for name, part in parts.items()}

    def rows(result):
        score, wald = (result.decomposition(method=m).iloc[-1] for m in ("score", "wald"))
        columns = {"estimate": score[list(truth)].to_numpy(float)}
        for end in ("lower", "upper"):
            names = [f"{name}_{end}" for name in truth]
            columns |= {
                end: score[names].to_numpy(float),
                f"wald_{end}": wald[names].to_numpy(float),
            }
        return pd.DataFrame(columns, index=list(truth))

    return partial(
        intervals, fitting("sty", simulated("sty", NEAR_A_BOUND, **SMALL)), truth, rows=rows
    )


def simulated_moments():
    found = {}
    mixture = {"odds[2]": 0.25, "spread[2]": 4, "shift[2]": -0.3}
    kinds = [("R", "mixture", mixture, 300), ("S", "arch", {"arch": 0.35}, 150)]
    for letter, shocks, shape, replicates in kinds:
        model = Permanent() + Transitory(shocks=shocks)
        truth = {"var_alpha": 0.1, "var_transitory": 0.08}
        truth |= {f"transitory.{name}": value for name, value in shape.items()}
        draw = simulated(model, truth, people=2000, periods=6)
        words = f"`smm`: a fixed effect and a transitory `{shocks}`, 2,000 x 6"
        fit = matching(model, draw, FACTS, truth)
        found[letter] = (words, replicates, partial(intervals, fit, truth))
    fit = matching("sty", simulated("sty", NEAR_A_BOUND, **SMALL), COVARIANCES, NEAR_A_BOUND)
    return found | {"S2": ("`smm`: design A", 100, partial(intervals, fit, NEAR_A_BOUND))}


def matching(model, draw, targets, start):
    options = {"method": "smm", "targets": targets, "start": start}
    return lambda number: jaxcov.fit(model, draw(number), seed=number, **options)


def large_designs():
    design = {"people": 64_000, "periods": 32, "entry_every": 1}
    study = design | {"moments": {"by": "entry"}, "shortcut": True, "single_start": True}
    fit = fitting("hoffmann", simulated("hoffmann", HOFFMANN, **design), by_entry)
    measure = partial(by_study, "hoffmann", HOFFMANN, **study)
    return {
        "H": ("`hoffmann`, 32 cohorts of 2,000", 200, partial(measure, whole=fit)),
        "H2": (
            "the same, from a file with no `Omega`",
            200,
            partial(measure, se="cr2", intervals="wald"),
        ),
    }


def test_designs():
    leaving, long = (
        {"people": 560, "periods": 10, "attrition": 0.15},
        {"people": 2110, "periods": 20},
    )
    of_the_model = partial(
        tests_by_study, "sty", PLAIN, tests="overidentification", intervals="wald"
    )
    near = simulated("sty", NEAR_A_BOUND, **SMALL)

    def in_two_groups(number):
        fits = jaxcov.fit("sty", {"a": near(2 * number), "b": renumbered(near(2 * number + 1))})
        return jaxcov.compare(fits, "rho, var_transitory")

    def in_levels_and_changes(number):
        panel = simulated("sty", PLAIN, **SMALL)(number)
        changes = jaxcov.fit("sty", panel.moments(differences=True))
        return jaxcov.fit("sty", panel).compare(changes)

    return {
        "G": (
            "over-identification, 560 x 10, attrition .15",
            2000,
            partial(of_the_model, **leaving),
        ),
        "G2": ("the same, 2,110 x 20, balanced", 2000, partial(of_the_model, **long)),
        "I": (
            "over-identification, 465 moments on 150 people",
            2000,
            partial(of_the_model, people=150, periods=30),
        ),
        "O": (
            "over-identification, 2,110 x 20, attrition .15",
            2000,
            partial(of_the_model, **leaving | long),
        ),
        "W": ("`compare`: two groups from A", 300, partial(tests, in_two_groups)),
        "X": ("`compare`: levels and changes, 545 x 8", 300, partial(tests, in_levels_and_changes)),
    }


def renumbered(panel):
    frame = panel.to_frame()
    return jaxcov.Panel(frame.assign(id=-frame["id"]), id="id", time="time", y="y")


def on_the_psids_pattern(psid):
    like, no_growth = {"like": psid}, RIP | {"var_beta": 0.0, "cov_alpha_beta": 0.0}
    hip_on_rip = fitting("hip", simulated("sty", RIP, **like))
    guvenen = fitting("guvenen", simulated("hip", HIP, **like))
    study = like | {"fit": "guvenen", "single_start": True, "whole": guvenen}

    def by_distance(number):
        """With 39 bootstrap replicates a p-value can be exactly .05."""
        return hip_on_rip(number).distance_test(NO_GROWTH, bootstrap=39, seed=number)

    return {
        "B": (
            "`hip` fitted to RIP, the PSID's pattern",
            200,
            partial(intervals, hip_on_rip, no_growth),
        ),
        "C": (
            "the same, testing for growth",
            400,
            partial(tests, lambda n: hip_on_rip(n).wald_test(NO_GROWTH)),
        ),
        "C2": ("the same, by `distance_test`", 150, partial(tests, by_distance)),
        "E": ("`sty` by entry, the PSID's pattern", 200, of_sty(LASTING, like, by_entry)),
        "E2": ("the same, `diagonal`", 200, of_sty(LASTING, like, by_entry, weights="diagonal")),
        "J": (
            "`guvenen` fitted to HIP, the PSID's pattern",
            200,
            partial(by_study, "hip", HIP, **study),
        ),
    }


@cache
def real_file(folder, name):
    file, columns = FILES[name]
    return pd.read_csv(Path(folder, file)), columns | {"time": "year"}


def real_designs(folder):
    def real(name, model, replicates=300, times=1, **options):
        frame, columns = real_file(folder, name)
        fit = fitting(model, resampled(frame, times, **columns), **options)
        remarks = [f"`{value}`" for value in options.values()]
        remarks += [f"{times} times the people"] if times > 1 else []
        key = "-".join([name, model, *options.values(), *[str(times)] * (times > 1)])
        words = ", ".join([name, f"`{model}`", *remarks])
        return key, (words, replicates, partial(intervals, fit, None))

    found = [real(name, "sty") for name in FILES]
    found += [real(name, "hip", 250 if name == "PSID" else 300) for name in FILES]
    found += [real(name, "ar", 100 if name == "PSID" else 200) for name in FILES]
    found += [real("wagepan", "hip", times=8), real("wagepan", "sty", 150, method="ml")]
    found += [real("wagepan", "sty", 500, weights=kind) for kind in ("diagonal", "optimal")]
    return dict(sorted(found))


def designs(folder=None):
    """Without the `folder` of real files, those that need none."""
    found = simulated_designs() | simulated_moments() | large_designs() | test_designs()
    if folder is None:
        return found
    frame, columns = real_file(folder, "PSID")
    found |= on_the_psids_pattern(jaxcov.Panel(frame, **columns))
    return dict(
        sorted(found.items(), key=lambda each: (each[0] != "easy", each[0]))
    ) | real_designs(folder)
