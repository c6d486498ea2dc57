"""Table 6 of Blundell, Pistaferri and Preston (2008), with and without time aggregation.

    python examples/partial_insurance.py BPP.csv [--small]

BPP.csv has the columns id, year, duy and duc: the growth of residual income and consumption in
1979-92. They are the paper's data, from github.com/edmundcrawley/BPP_PSID_TimeAgg.
"""

import argparse

import pandas as pd

import jaxcov
from jaxcov import models

PUBLISHED = {
    "Table 6": {"phi": 0.6423, "psi": 0.0533},
    "Crawley (2020), corrected": {"phi": 0.3420, "psi": 0.2256},
}
# Consumption is missing in 1987-88, and the paper gives the years beside that the mean error.
MEAN_ERROR = "(" + " + ".join(f"var_error[{y}]" for y in [*range(1979, 1986), 1990, 1991]) + ") / 9"
# The errors and constraints that papers use, so that the figures can be compared.
AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
TIES = {"var_error[1986]": MEAN_ERROR, "var_error[1989]": MEAN_ERROR}


def main(path, small=False):
    panel = jaxcov.read_panel(
        path, id="id", time="year", y=["duy", "duc"], already_differenced=True
    )
    moments = panel.moments(raw_products=True)
    fits = {
        model.name: jaxcov.fit(model.restrict(tie=TIES), moments, weights="diagonal", **AS_PAPERS)
        for model in (models.bpp(), models.bpp_aggregated())
    }
    ours = {name: result.params[["phi", "psi"]] for name, result in fits.items()}
    comparison = pd.DataFrame(PUBLISHED | ours)
    print(jaxcov.table(fits), comparison.round(4), sep="\n")
    if not small:
        print(fits["bpp"].bootstrap(1000).conf_int().loc[["phi", "psi"]])
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--small", action="store_true", help="skip the bootstrap")
    main(**vars(parser.parse_args()))
