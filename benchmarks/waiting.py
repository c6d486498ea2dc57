"""Where users wait for the compiler. Each process has an empty cache."""

import os
import sys

import numpy as np
from harness import AS_PAPERS, PAPERS_FLAGS, Time, in_process, main, timed


def subgroups(path):
    """The seconds for three further groups by schooling, after a first."""
    import pandas as pd

    import jaxcov

    frame = pd.read_csv(path)
    school = pd.cut(frame.groupby("id")["educ"].transform("max"), [-1, 11, 12, 15, 99])

    def fit(rows):
        panel = jaxcov.Panel(rows, id="id", time="year", y="resid", experience="exper")
        return jaxcov.fit("hip", panel.moments(by="experience"), **AS_PAPERS).objective

    first, *others = (rows for _, rows in frame.groupby(school, observed=True))
    fit(first)
    seconds, _ = timed(lambda: [fit(rows) for rows in others])
    return seconds


def demo():
    """The seconds in the command's own entry point, after its imports."""
    import contextlib
    import io

    import jaxcov.api.fit
    import jaxcov.cli.fit

    arguments = "fit example:wagepan --model ar --bootstrap 1000 --json"
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, status = timed(lambda: jaxcov.cli.main([*arguments.split(), *PAPERS_FLAGS]))
    assert status == 0
    return seconds


def rows(repeats=3):
    seconds = np.median([in_process(demo) for _ in range(repeats)])
    measured = [Time("the demo's first run, less imports", seconds)]
    if "JAXCOV_PSID" in os.environ:
        seconds = in_process(subgroups, os.environ["JAXCOV_PSID"])
        return [*measured, Time("three further PSID subgroups, `hip` by experience", seconds)]
    print("Set JAXCOV_PSID for the row on subgroups.", file=sys.stderr)
    return measured


if __name__ == "__main__":
    main(rows)
