"""The default fit of `abb`, with standard errors, against stochastic EM in NumPy.

JAXCOV_ABBL names the sample of Arellano, Blundell, Bonhomme and Light, from
github.com/lightj/abbl-replicate, with the columns id, year, age and y. Without it there is no row.

The baseline is the estimate alone, with no standard errors, and its 500 rounds are extrapolated
from ten. By then it has not converged, so the answers agree if mean persistence is within .05.
"""

import os

import numpy as np
import pandas as pd
from harness import Row, compiled_and_timed, main, timed
from stochastic_em import ROUNDS, StochasticEM

import jaxcov

TIMED_ROUNDS = 10


def rows():
    if "JAXCOV_ABBL" not in os.environ:
        return []
    frame = pd.read_csv(os.environ["JAXCOV_ABBL"])
    panel = jaxcov.Panel(frame, id="id", time="year", y="y", experience="age", entry_age=25)
    compiling, seconds, result = compiled_and_timed(lambda: jaxcov.fit("abb", panel), repeats=1)
    ours = result.persistence(average=True)["estimate"].item()

    y = frame.pivot(index="id", columns="year", values="y")
    born = (frame["year"] - frame["age"]).groupby(frame["id"]).first()
    baseline = StochasticEM(y.to_numpy(), y.columns.to_numpy() - born.to_numpy()[:, None])
    each_round, _ = timed(baseline.round, TIMED_ROUNDS)
    theirs = np.mean(baseline.persistence())
    row = Row(
        f"`abb` on {panel.n_people:,} PSID households, against stochastic EM",
        ROUNDS * each_round,
        seconds,
        agrees=result.converged and abs(ours - theirs) < 0.05,
        must_reach=50,
        aim=200,
        compiling=compiling,
        note=f"{ROUNDS} rounds, from {TIMED_ROUNDS}; mean persistence {ours:.3f} against "
        f"{theirs:.3f}; only jaxcov gives errors",
    )
    return [row]


if __name__ == "__main__":
    main(rows)
