"""The Monte Carlo design of Hoffmann (2019), appendix F: three true models by three fitted ones.

    python examples/hoffmann_monte_carlo.py [--small]

The appendix prints neither the true values nor the attrition rates, so these are plausible
quarterly ones, not the paper's.
"""

import sys

import jaxcov

FULL = {
    **{"var_alpha": 0.02, "var_beta": 5e-6, "cov_alpha_beta": -1e-4, "var_walk": 5e-4},
    **{"rho": 0.88, "var_initial": 0.08, "var_transitory": 0.004, "var_shock": 8e-3},
    **{"var_shock[h^1]": -3e-4, "var_shock[h^2]": 9e-6},
    **{"var_shock[h^3]": -1e-7, "var_shock[h^4]": 4e-10},
}
RESTRICTIONS = {
    "full": {},
    "no growth": {"var_beta": 0, "cov_alpha_beta": 0},
    "no initial": {"var_initial": 0},
}
KEY = ["var_alpha", "var_beta", "cov_alpha_beta", "rho", "var_initial"]


def main(small):
    model = jaxcov.models.hoffmann_stationary()
    study = jaxcov.montecarlo(
        {label: (model, FULL | zeros) for label, zeros in RESTRICTIONS.items()},
        fit={label: model.restrict(fix=zeros) for label, zeros in RESTRICTIONS.items()},
        replicates=20 if small else 1000,
        people=100_000,
        periods=24 if small else 108,
        first="1975Q1",
        entry_every=4,
        attrition=0.01,
        moments={"by": "experience"},
        shortcut=True,
        single_start=True,
        unconstrained=True,  # or var_beta = 0 would lie on a bound, which has a bias of its own
        se=None,
    )
    table = study.tidy().query("parameter in @KEY")
    table["bias / SD"] = table["bias"] / table["sd"]
    columns = ["true", "bias", "bias_error", "sd", "bias / SD", "failed"]
    shown = table.set_index(["truth", "fit", "parameter"])[columns]
    print(shown.to_string(float_format="{:.3g}".format))

    growth = table.query("parameter in ['var_beta', 'cov_alpha_beta']")
    findings = {
        "1. With no wrong restriction": table.query("fit == 'full' or fit == truth"),
        "2. Growth, leaving out a real initial condition": growth.query(
            "fit == 'no initial' and truth != fit"
        ),
        "3. Growth, allowing one that is not there": growth.query(
            "fit == 'full' and truth == 'no initial'"
        ),
    }
    for finding, rows in findings.items():
        sizes = rows["bias / SD"].abs()
        print(f"{finding}: biases of {sizes.min():.2f} to {sizes.max():.2f} SDs")


if __name__ == "__main__":
    main(small="--small" in sys.argv)
