"""Non-linear persistence in the PSID, beside a run of Arellano, Blundell and Bonhomme's program.

    python examples/nonlinear_persistence.py PANEL.csv SURFACE.csv

PANEL.csv has id, year, age and y, the residual log earnings of 749 households in six waves, two
years apart. SURFACE.csv has the persistence that the authors' estimates imply: a row for each past
twelfth, after a column of labels, and a column for each twelfth of the shock. Both come from a 2014
run of their program, kept in github.com/lionup/abbg. They are not the published paper's.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcov


def main(panel, surface, small=False):
    people = jaxcov.read_panel(panel, id="id", time="year", y="y", experience="age", entry_age=25)
    result = jaxcov.fit("abb", people)
    cells = result.persistence().set_index(["rank", "shock"])
    cells["theirs"] = pd.read_csv(surface, index_col=0).to_numpy().ravel()
    mean = result.persistence(average=True).assign(theirs=cells["theirs"].mean())
    rows = {
        "Mean persistence": mean.iloc[0],
        "High shock at a low rank": cells.iloc[10],
        "Median shock at the median": cells.iloc[60],
        "Low shock at a high rank": cells.iloc[110],
    }
    table = pd.DataFrame(rows).T[["theirs", "estimate", "std_error"]]
    gaps = (cells["estimate"] - cells["theirs"]).to_numpy()
    print(table.round(3).to_string())
    print(f"The surfaces differ by {np.sqrt(np.mean(gaps**2)):.3f} in the root mean square,")
    print(f"and by at most {np.abs(gaps).max():.3f}. {result.linearity_test()}")
    return table, gaps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("panel")
    parser.add_argument("surface")
    parser.add_argument("--small", action="store_true", help="the same: it is one fit")
    main(**vars(parser.parse_args()))
