"""What the default intervals cost: a fit and its table, over the same with `intervals="wald"`.

The code is compiled already. Set JAXCOV_PSID and JAXCOV_BPP for the rows that need those files.
"""

import os
from functools import partial

import pandas as pd
from harness import Limit, duration, in_turns, main, timed
from workloads import register_tables

import jaxcov

# A row whose default call should take more seconds than this is timed less often.
SECONDS = 3


def table_of_estimates(model, moments, **options):
    return jaxcov.fit(model, moments, **options).tidy()


def workloads():
    """Yield each title, with the most that its ratio should be, and its call."""
    wagepan = jaxcov.read_panel("example:wagepan").moments()
    for model in ("sty", "ar", "hip"):
        yield f"`{model}` on wagepan", 3, partial(table_of_estimates, model, wagepan)
    by_likelihood = partial(table_of_estimates, "sty", wagepan, method="ml")
    yield "`sty` on wagepan by likelihood", float("inf"), by_likelihood
    if path := os.environ.get("JAXCOV_PSID"):
        psid = jaxcov.read_panel(path, id="id", time="year", y="resid", experience="exper")
        yield "`hip` on the PSID", 3, partial(table_of_estimates, "hip", psid.moments())
        yield "`guvenen` on the PSID", 20, partial(table_of_estimates, "guvenen", psid.moments())
    if path := os.environ.get("JAXCOV_BPP"):
        columns = {"id": "id", "time": "year", "y": ["duy", "duc"], "already_differenced": True}
        moments = jaxcov.Panel(pd.read_csv(path), **columns).moments(raw_products=True)
        yield "`bpp`", 20, partial(table_of_estimates, "bpp", moments, weights="diagonal")
    frame = pd.concat(table.to_pandas() for table, _ in register_tables(100_000))
    register = jaxcov.Panel(frame, id="id", time="time", y="y", experience="experience")
    by_entry = register.moments(by="entry")
    yield "`hoffmann` on 100,000 people", 1.5, partial(table_of_estimates, "hoffmann", by_entry)


def rows():
    measured = []
    for title, limit, call in workloads():
        call()  # compiles
        wald = partial(call, intervals="wald")
        seconds, _ = timed(wald)
        rounds = 7 if limit * seconds < SECONDS else 2
        plain, default = in_turns(wald, call, rounds)
        note = f"{duration(default)} against {duration(plain)}"
        measured.append(
            Limit(f"default intervals over Wald's: {title}", default / plain, limit, note)
        )
    return measured


if __name__ == "__main__":
    main(rows)
