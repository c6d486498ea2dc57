"""The bias from attrition that depends on earnings, and its correction by indirect inference.

    python examples/selective_attrition.py [--small]

People with low earnings are likelier to leave the panel. Those who stay are more alike, and their
good luck fades, so the fixed effect seems smaller and shocks seem less persistent. More people do
not help. The correction needs the rule of attrition, which here is known.
"""

import sys

import jaxcov

TRUTH = {"var_alpha": 0.03, "rho": 0.7, "var_shock": 0.1, "var_transitory": 0.08}
# At average earnings 8% leave each year, and the odds rise by 22% for each 10 log points less.
LEAVING = "attrition(0.08, -2)"


def main(small):
    design = {"people": 2000, "periods": 8, "observe": LEAVING}
    result = jaxcov.fit("sty", jaxcov.simulate("sty", TRUTH, **design))
    print(result.bias_corrected(20 if small else None, observe=LEAVING))

    correction = {"observe": LEAVING, "replicates": 10}
    study = jaxcov.montecarlo(
        "sty",
        TRUTH,
        **design,
        replicates=10 if small else 200,
        intervals="wald",
        estimators={"plain": {}, "corrected": {"bias_corrected": correction}},
    )
    print("", study, sep="\n")


if __name__ == "__main__":
    main(small="--small" in sys.argv)
