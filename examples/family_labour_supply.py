"""Frisch elasticities from couples' wages, earnings and consumption.

    python examples/family_labour_supply.py COUPLES.csv [--simulate]

In the manner of Blundell, Pistaferri and Saporta-Eksten, with separable preferences and no taxes.
With Frisch elasticities `eta`, and `m` the fall in the log marginal utility of wealth,

    change in consumption = eta_c m        change in j's earnings = (1 + eta_j) dw_j - eta_j m

A transitory change in a wage leaves m at 0. After a permanent one, consumption must rise as much as
lifetime resources do. If `share_j` is j's part of the couple's earnings, and `human` is the part
of their wealth that is future earnings, that gives for each unit of j's wage

    m_j = human share_j (1 + eta_j) / (eta_c + human (share_h eta_h + share_w eta_w))

COUPLES.csv holds the PSID's couples of 1997-2011, from github.com/theloudis/Heterogeneous-Families.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcov
from jaxcov import Parameter
from jaxcov.models import MeasurementError, Permanent, Transitory

VARIABLES = ["wage_husband", "wage_wife", "earnings_husband", "earnings_wife", "consumption"]
TIES = {
    "damping": "eta_c + human * (share * eta_h + (1 - share) * eta_w)",
    "m_h": "human * share * (1 + eta_h) / damping",
    "m_w": "human * (1 - share) * (1 + eta_w) / damping",
    # The effects of his permanent shock, of hers, and of one to both wages.
    "h_on_h": "1 + eta_h - eta_h * m_h",
    "h_on_w": "-eta_w * m_h",
    "h_on_c": "eta_c * m_h",
    "w_on_h": "-eta_h * m_w",
    "w_on_w": "1 + eta_w - eta_w * m_w",
    "w_on_c": "eta_c * m_w",
    "both_on_h": "h_on_h + w_on_h",
    "both_on_w": "h_on_w + w_on_w",
    "both_on_c": "h_on_c + w_on_c",
    "frisch_h": "1 + eta_h",
    "frisch_w": "1 + eta_w",
}
# Something must tell errors from transitory shocks. Those in earnings are taken to be this large.
ERRORS = {"earnings_h.var_error": 0.015, "earnings_w.var_error": 0.03}


def couples_model():
    def on(*effects):
        return {name: effect for name, effect in zip(VARIABLES, effects, strict=True) if effect}

    def walk(name, effects):
        return Permanent(variance=False, walk=True, name=name, on=effects)

    components = [
        walk("h", on(1, 0, "h_on_h", "h_on_w", "h_on_c")),
        walk("w", on(0, 1, "w_on_h", "w_on_w", "w_on_c")),
        walk("both", on(1, 1, "both_on_h", "both_on_w", "both_on_c")),
        walk("taste", on(0, 0, 0, 0, 1)),
        Transitory(name="h", on=on(1, 0, "frisch_h", 0, 0)),
        Transitory(name="w", on=on(0, 1, 0, "frisch_w", 0)),
        # A wage is earnings over hours, so it has the errors of both.
        MeasurementError(name="earnings_h", on=on(1, 0, 1, 0, 0)),
        MeasurementError(name="earnings_w", on=on(0, 1, 0, 1, 0)),
        MeasurementError(name="hours_h", on=on(1, 0, 0, 0, 0)),
        MeasurementError(name="hours_w", on=on(0, 1, 0, 0, 0)),
        MeasurementError(name="consumption", on=on(0, 0, 0, 0, 1)),
    ]
    elasticities = [
        Parameter("eta_c", start=0.5, lower=0.01),
        Parameter("eta_h", start=0.3, lower=0),
        Parameter("eta_w", start=0.5, lower=0),
    ]
    return jaxcov.Model(components, name="couples").restrict(
        parameters=elasticities, covariates=["share", "human"], tie=TIES, fix=ERRORS
    )


def with_shares(couples):
    """Give each couple its mean shares. Rounded, they leave few kinds of couple to compute."""
    his = np.exp(couples["earnings_husband"])
    total = his + np.exp(couples["earnings_wife"])
    future = total * (1 - 0.98 ** (65 - couples["age_husband"])) / 0.02
    shares = {"share": his / total, "human": future / (future + couples["wealth"].clip(lower=0))}
    means = pd.DataFrame(shares).groupby(couples["id"]).transform("mean")
    return couples.join((20 * means).round() / 20)


def main(path, simulate=False):
    couples = with_shares(pd.read_csv(path))
    his, hers = (
        f"C(year) + C(kids) + educ_{who} + age_{who} + I(age_{who}**2)"
        for who in ("husband", "wife")
    )
    panel = jaxcov.Panel(couples, id="id", time="year", y=VARIABLES, accept="entry_assumed")
    panel = panel.residualize([his, hers, his, hers, his])

    def fitted(data):
        moments = data.moments(differences=True, max_lag=2)
        return jaxcov.fit(couples_model(), moments, weights="counts", intervals="wald")

    fits = {"PSID": fitted(panel)}
    if simulate:  # the estimates should come back from couples who follow them
        fits["simulated"] = fitted(jaxcov.simulate(fits["PSID"], people=20_000))
    print(jaxcov.table(fits, intervals=True))
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--simulate", action="store_true", help="check on simulated couples")
    main(**vars(parser.parse_args()))
