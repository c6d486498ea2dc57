"""How hours move with each part of wages, in the PSID.

    python examples/wages_and_hours.py LABORSUPPLY.csv [--small]

LABORSUPPLY.csv has the columns id, year, age, kids, lnwg and lnhr, for 532 men in 1979-88. It is
the extract of Ziliak (1997), `LaborSupply` in the R package plm.
"""

import argparse

import jaxcov
from jaxcov.models import Permanent, Persistent, Transitory

MODEL = (
    Permanent(on={"lnwg": 1, "lnhr": "income_effect"})
    + Persistent(on={"lnwg": 1, "lnhr": "elasticity"})
    # A wage is earnings over hours, so an error in hours moves the two apart.
    + Transitory(on={"lnwg": 1, "lnhr": "division"})
    + Permanent(name="taste", on="lnhr")
    + Transitory(name="noise", on="lnhr")
)


def main(path, small=False):
    controls = "C(year) + age + I(age**2) + kids"
    panel = jaxcov.read_panel(path, id="id", time="year", y=["lnwg", "lnhr"], controls=controls)
    result = jaxcov.fit(MODEL, panel)
    print(result.params if small else result)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--small", action="store_true", help="print only the estimates")
    main(**vars(parser.parse_args()))
