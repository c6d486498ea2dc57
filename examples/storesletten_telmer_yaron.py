"""The process of Storesletten, Telmer and Yaron (2004), on men's earnings in the PSID.

    python examples/storesletten_telmer_yaron.py PSID.csv [--small]

PSID.csv has an identifier, and then year, exper and logearn, for 1,270 men in 1967-96.
psid_recipe.toml selects them from ready_newdata.dta, in github.com/JingjieX/Earnings-Estimation.

The paper's figures, as that repository's README quotes them, are for its own sample of 1969-92,
so they are a guide to size only.
"""

import argparse

import pandas as pd

import jaxcov

# The errors and constraints that papers use, so that the figures can be compared.
AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
PUBLISHED = {"rho": 0.9989, "var_shock": 0.0166, "var_alpha + var_transitory": 0.2735}


def main(path, small=False):
    rows = pd.read_csv(path)
    panel = jaxcov.Panel(rows, id=rows.columns[0], time="year", y="logearn", experience="exper")
    panel = panel.residualize("C(year) * (exper + I(exper**2) + I(exper**3))")
    moments = panel.moments(by="experience", raw_products=True, min_count=100)
    results = {"all lags": jaxcov.fit("sty", moments, **AS_PAPERS)}
    if not small:
        results["lags to 10"] = jaxcov.fit("sty", moments.select(max_lag=10), **AS_PAPERS)
    print(jaxcov.table(results), "\n")

    comparison = pd.DataFrame({"published": PUBLISHED})
    for name, result in results.items():
        comparison[name] = [result.delta_method(f)["estimate"].item() for f in PUBLISHED]
    print(comparison.round(4))
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--small", action="store_true", help="make one fit only")
    main(**vars(parser.parse_args()))
