"""How often the default 95% intervals cover and 5% tests reject.

    python benchmarks/intervals.py --data FOLDER --write

The folder holds the real files that interval_designs.py names. examples/psid_recipe.toml builds
the PSID's. --write replaces the table in docs/coverage.md.
"""

import argparse
import json
import re
import warnings
from pathlib import Path

import numpy as np
from interval_designs import designs

import jaxcov

PAGE = Path(__file__).parents[1] / "docs" / "coverage.md"
HEADER = ["| design | rate | width | Wald | replicates |", "|---|---|---|---|--:|"]


def measured(name, replicates, measure, folder):
    path = folder and Path(folder, f"{name}-{replicates}.json")
    if path and path.exists():
        return json.loads(path.read_text())
    found = measure(replicates)
    if path:
        path.write_text(json.dumps(found))
    return found


def rates(by_parameter):
    low, high = 100 * np.quantile([*by_parameter.values()], [0, 1])
    return f"{low:.1f} to {high:.1f}"


def widths(by_parameter):
    middle, high = np.quantile([*by_parameter.values()], [0.5, 1], method="lower")
    return f"{middle:.2f}; {high:.2f}".replace("inf", "no end")


def row(name, words, replicates, found):
    if "rejects" in found:
        unanswered = f"; {found['none']:.0%} have no test" if found["none"] else ""
        cells = [f"rejects {100 * found['rejects']:.1f}{unanswered}", "", ""]
    else:
        cells = [rates(found["covers"])]
        cells.append(widths(found["widths"]) if "widths" in found else "")
        cells.append(rates(found["wald"]) if "wald" in found else "")
    label = words if "-" in name else f"{name}. {words}"
    return f"| {' | '.join([label, *cells, f'{replicates:,}'])} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("only", nargs="*", help="names of designs; the default is all")
    parser.add_argument("--data", help="without it, the designs on real files are left out")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--keep", help="a folder of finished rows, from which a run resumes")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if options.write and (options.only or not options.data):
        parser.error("--write needs every design, and so --data")
    if options.keep:
        Path(options.keep).mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    every, lines = designs(options.data), list(HEADER)
    for name in options.only or every:
        words, replicates, measure = every[name]
        replicates = options.replicates or replicates
        lines.append(
            row(name, words, replicates, measured(name, replicates, measure, options.keep))
        )
        print(lines[-1], flush=True)
    if options.write:
        table = "\n".join(lines) + "\n"
        PAGE.write_text(re.sub(r"\| design \| rate.*\n(\|.*\n)*", table, PAGE.read_text(), count=1))


if __name__ == "__main__":
    main()
