"""What the default errors and intervals cost, beside the options that papers use.

Each time is of a fit and its table of estimates, on compiled code. Set JAXCOV_PSID for its rows.
"""

import os
import warnings
from functools import partial

from harness import AS_PAPERS, compiled_and_timed, duration

import jaxcov

STY = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.04, "var_transitory": 0.06}


def table_of_estimates(model, moments, **options):
    return jaxcov.fit(model, moments, **options).tidy()


def study(**options):
    return jaxcov.montecarlo("sty", STY, people=3000, periods=12, replicates=500, **options).tidy()


def workloads():
    wagepan = jaxcov.read_panel("example:wagepan").moments()
    for model in ("sty", "ar"):
        yield f"`{model}` on wagepan", partial(table_of_estimates, model, wagepan)
    yield "`sty` on wagepan by likelihood", partial(table_of_estimates, "sty", wagepan, method="ml")
    if path := os.environ.get("JAXCOV_PSID"):
        psid = jaxcov.read_panel(path, id="id", time="year", y="resid", experience="exper")
        for model in ("hip", "guvenen"):
            yield f"`{model}` on the PSID", partial(table_of_estimates, model, psid.moments())
    register = jaxcov.simulate("sty", STY, people=100_000, periods=32, entry_every=4)
    by_entry = register.moments(by="entry")
    yield "`sty` on 100,000 people by entry", partial(table_of_estimates, "sty", by_entry)
    yield "a study of `sty`, 500 replicates of 3,000 x 12", study


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    print("| workload | as papers | default | ratio |", "|---|--:|--:|--:|", sep="\n")
    for title, call in workloads():
        _, plain, _ = compiled_and_timed(partial(call, **AS_PAPERS), repeats=1)
        _, default, _ = compiled_and_timed(call, repeats=1)
        cells = [title, duration(plain), duration(default), f"{default / plain:.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
