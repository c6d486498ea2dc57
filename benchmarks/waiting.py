"""Where users wait for the compiler. Each process has an empty cache."""

import os
import sys

import numpy as np
from harness import AS_PAPERS, PAPERS_FLAGS, Time, in_process, main, timed


def subgroups(path, options):
    """After a fit of all, the seconds for those with and without college, and before 1994."""
    import pandas as pd

    import jaxcov

    frame = pd.read_csv(path)
    has_college = frame.groupby("id")["educ"].transform("max") >= 16

    def fit(rows):
        panel = jaxcov.Panel(rows, id="id", time="year", y="resid", experience="exper")
        return jaxcov.fit("hip", panel.moments(by="experience"), **options).summary()

    fit(frame)
    groups = [frame[has_college], frame[~has_college], frame[frame.year < 1994]]
    seconds, _ = timed(lambda: [fit(rows) for rows in groups])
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
    if "JAXCOV_PSID" not in os.environ:
        print("Set JAXCOV_PSID for the rows on subgroups.", file=sys.stderr)
        return measured
    title = "three further PSID subgroups, `hip` by experience"
    for note, options in (("the default call", {}), ("as papers", AS_PAPERS)):
        seconds = in_process(subgroups, os.environ["JAXCOV_PSID"], options)
        measured.append(Time(title, seconds, note))
    return measured


if __name__ == "__main__":
    main(rows)
