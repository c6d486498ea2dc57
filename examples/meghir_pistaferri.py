"""Does a large shock foretell another? ARCH, in the manner of Meghir and Pistaferri (2004).

    python examples/meghir_pistaferri.py [PSID.csv] [--small]

Earnings are a random walk and an MA(1), and each one's shocks have a conditional variance
`1 - arch + arch * (the last shock)^2`, in units of its mean. Autocovariances of growth give the
variances, and those of squared growth give the two `arch`. All of them are predicted exactly.

With no file, it checks itself on a simulated panel. PSID.csv has an identifier, and then year,
exper and logearn, for 1,270 men in 1967-96. psid_recipe.toml selects them from
ready_newdata.dta, in github.com/JingjieX/Earnings-Estimation.
"""

import argparse

import pandas as pd

import jaxcov
from jaxcov.models import Permanent, Transitory

# Growth says nothing of the level at entry.
MODEL = (Permanent(walk=True, shocks="arch") + Transitory(ma=1, shocks="arch")).restrict(
    fix={"var_alpha": 0}
)
TRUE = {"var_walk": 0.03, "walk.arch": 0.3, "var_transitory": 0.05, "ma[1]": 0.2}
TRUE["transitory.arch"] = 0.2

# Over five years, the changes around one year's leave only its permanent shock in common with it.
PERMANENT = "d(y) * lead(d(y, 5), 2)"
TARGETS = [
    "var(d(y))",
    *(f"cov(d(y), lag(d(y), {k}))" for k in (1, 2)),
    "var(d(y)^2)",
    *(f"cov(d(y)^2, lag(d(y), {k})^2)" for k in (1, 2, 3)),
    f"cov({PERMANENT}, lag({PERMANENT}))",
    "cov(d(y, 3)^2, lag(d(y, 3), 3)^2)",
]


def simulated(people):
    panel = jaxcov.simulate(MODEL, TRUE, people=people, periods=15)
    result = jaxcov.fit(MODEL, panel, method="smm", targets=TARGETS)
    print(result.conf_int().assign(estimate=result.params, true=pd.Series(TRUE)).round(3))
    return result


def psid(path):
    rows = pd.read_csv(path)
    names = {"id": rows.columns[0], "time": "year", "y": "logearn", "experience": "exper"}
    panel = jaxcov.Panel(rows, **names).residualize("C(year) + exper + I(exper**2) + I(exper**3)")
    result = jaxcov.fit(MODEL, panel, method="smm", targets=TARGETS)
    print(result, result.fitted_moments().round(4).to_string(), sep="\n")
    return result


def main(path=None, small=False):
    return psid(path) if path else simulated(5000 if small else 50_000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--small", action="store_true", help="a smaller simulated panel")
    main(**vars(parser.parse_args()))
