"""Every table and figure of a paper on trends in earnings instability, from the raw PSID file.

    python examples/instability_paper.py ready_newdata.dta FOLDER [--small]

psid_recipe.toml says where the file comes from, and explains its columns. Score intervals for every
point of the figures take many minutes, so --small makes a draft with Wald's.
"""

import argparse
from pathlib import Path

import jaxcov

MODEL, AGE = "moffitt-gottschalk", 15
SCHOOLING = "where(year >= 94, `upedu*h`, where(year in [72, 75], edcn, grade))"


def sample(path):
    return (
        jaxcov.Selection(path, time="year", wide=["agehd", "rhdlbin"])
        .define("grade", SCHOOLING)
        .define("grade", "person_max(where(0 < grade <= 25, grade, missing))")
        .backdate(already_dated=["rhdlbin", "hwkhrs"])
        .keep("70 <= year <= 92 and seqno == 1 and sexhd == 1 and 25 <= agehd <= 60")
        .keep("hwkhrs >= 520 and grade > 0")
        .log("rhdlbin", into="y")
        .winsorize("y", low=0.01, high=0.01)
        .min_years(5)
        .consistent_age("agehd", rule="median", into="age")
        .to_panel(y="y", experience="age", entry_age=25)
        .residualize("C(year) * (grade + age + I(age**2))")
    )


def main(path, folder, small=False):
    out, men = Path(folder), sample(path)
    men.describe(by="time").report(out / "facts-by-year")
    men.describe(by="rank").plot().savefig(out / "facts-by-rank.pdf")

    intervals = "wald" if small else "score"
    result = jaxcov.fit(MODEL, men, intervals=intervals)
    result.report(out / "model", inputs=path)
    result.plot.decomposition(experience=AGE, since=72).savefig(out / "trend.pdf")
    result.plot.decomposition(experience=AGE, hold={"p": "p[72]"}).savefig(out / "held.pdf")
    rise = f"persistent[90, h={AGE}] - persistent[72, h={AGE}]"
    tests = [result.wald_test(f"{rise} = 0"), result.wald_test("lambda = 1")]

    groups = men.split("grade >= 16")
    fits = jaxcov.fit(MODEL, groups, intervals=intervals)
    jaxcov.table({"all": result, **fits}).save(out / "estimates.tex")
    tests.append(jaxcov.compare(fits, "persistent_share"))
    print(result, *tests, sep="\n")

    weights = ["identity"] if small else ["identity", "counts", "diagonal"]
    checks = jaxcov.robustness(
        {"all": men, **groups},
        [MODEL, "sty-trend"],
        weights=weights,
        functions=rise,
        intervals=intervals,
    )
    checks.save(out / "robustness.csv")
    checks.plot(["rho", rise]).savefig(out / "robustness.pdf")
    print(checks)
    return tests, checks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("folder")
    parser.add_argument("--small", action="store_true", help="one weighting, and Wald's intervals")
    main(**vars(parser.parse_args()))
