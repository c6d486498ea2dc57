"""Where users wait for the compiler, against release 1. Each process has an empty cache."""

import os
import sys

import numpy as np
from harness import Row, main, peak_gb, timed
from releases import same_work, same_work_flags, then_and_now


def subgroups(path):
    """Three further groups by schooling, after a first."""
    import pandas as pd

    import jaxcov

    frame = pd.read_csv(path)
    school = pd.cut(frame.groupby("id")["educ"].transform("max"), [-1, 11, 12, 15, 99])

    def fit(rows):
        panel = jaxcov.Panel(rows, id="id", time="year", y="resid", experience="exper")
        return jaxcov.fit("hip", panel.moments(by="experience"), **same_work()).objective

    first, *others = (rows for _, rows in frame.groupby(school, observed=True))
    fit(first)
    return *timed(lambda: [fit(rows) for rows in others]), peak_gb()


def demo():
    """The command's own entry point, after its imports."""
    import contextlib
    import io
    import json

    import jaxcov.api.fit
    import jaxcov.cli.fit

    arguments = "fit example:wagepan --model ar --bootstrap 1000 --json"
    with contextlib.redirect_stdout(io.StringIO()) as output:
        seconds, _ = timed(lambda: jaxcov.cli.main([*arguments.split(), *same_work_flags()]))
    found = json.loads(output.getvalue())
    return seconds, [found["objective"], found["bootstrap"]["std_errors"]["rho"]], peak_gb()


def row(title, targets, function, *arguments, repeats=1):
    runs = [then_and_now(function, *arguments) for _ in range(repeats)]
    times, (then, now) = np.median([[run[0] for run in pair] for pair in runs], axis=0), runs[0]
    agrees = np.allclose(then[1], now[1], rtol=1e-4)
    return Row(f"{title}, against release 1", *times, agrees, *targets, memory_gb=now[2])


def rows():
    measured = [row("the demo's first run, less imports", (1.5, 2.5), demo, repeats=3)]
    if path := os.environ.get("JAXCOV_PSID"):
        title = "three further PSID subgroups, `hip` by experience"
        return [*measured, row(title, (4, 10), subgroups, path)]
    print("Set JAXCOV_PSID for the row on subgroups.", file=sys.stderr)
    return measured


if __name__ == "__main__":
    main(rows)
