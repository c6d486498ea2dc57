"""Five workloads on a GPU, against all the cores of its host. It needs only numerical packages.

    PYTHONPATH=src python benchmarks/gpu.py [NAME ...] [--people N] [--write | --device cpu]
    PYTHONPATH=src python benchmarks/gpu.py [NAME ...] [--people N] --shares

Both devices do the same work with the default options, each in a fresh process where JAX sees no
other device. A row is printed as soon as it is known. --write puts the table in
docs/performance.md, and --device cpu tries the script where there is no GPU.

--shares needs no GPU. It measures how much of one core's time is spent outside the compiled
kernels. A GPU leaves that part to the host, so with a share `s`, none can beat `n` cores by more
than `1 / (n s)`. --json gives those shares to run.py.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nonlinear_process
import numpy as np
import pandas as pd
from harness import Limit, Row, in_process, main, markdown, peak_gb, timed
from study_baseline import FITS, PERIODS, TRUTH
from workloads import KMV_TARGETS, quarter_labels, register_cohorts

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
MARK = "<!-- gpu -->"
HOST_CORES = 16  # whose work the shares are for
FEW = 2  # replicates, which compile all the kernels and time the set-up


def register(people):
    import jaxcov

    labels = quarter_labels(116)
    parts = []
    first = 0
    for entry, y in register_cohorts(people):
        person, h = np.nonzero(~np.isnan(y))
        dates = pd.Categorical.from_codes(h + entry, labels)
        parts.append(pd.DataFrame({"id": person + first, "time": dates, "h": h, "y": y[person, h]}))
        first += len(y)
    return jaxcov.Panel(pd.concat(parts), id="id", time="time", y="y", experience="h")


# Each of these five prepares a call. That takes a number of replicates, and returns the answer in
# NumPy, so it has waited for the device.
def register_fit(people):
    import jaxcov

    panel = register(people)

    def call(_):
        result = jaxcov.fit("hoffmann", panel.moments(by="entry"))
        return np.array([result.params, result.std_errors])

    return call


def register_bootstrap(people):
    import jaxcov

    result = jaxcov.fit("hoffmann", register(people).moments(by="entry"))
    return lambda replicates: result.bootstrap(replicates, progress=False).draws["rho"].to_numpy()


def study(people):
    import jaxcov

    design = {"people": max(people * 3 // 100, 100), "periods": PERIODS, "fit": [*FITS]}

    def call(replicates):
        done = jaxcov.montecarlo("sty", TRUTH, **design, replicates=replicates, progress=False)
        return done.tidy()[["mean", "sd"]].to_numpy()

    return call


def simulated_moments(people):
    import jaxcov

    def call(_):
        result = jaxcov.fit("kmv", method="smm", targets=KMV_TARGETS, simulated_people=people)
        return result.fitted_moments()["fitted"].to_numpy()

    return call


def nonlinear(people):
    import jaxcov

    frame = nonlinear_process.draw(people, seed=0)
    panel = jaxcov.Panel(frame, **nonlinear_process.COLUMNS, experience="experience")
    return lambda _: jaxcov.fit("abb", panel).persistence()["estimate"].to_numpy()


class Workload(NamedTuple):
    title: str
    prepare: Callable
    most_share: float  # of one core's time, in percent, that may stay on the host
    per_core: int = 0  # replicates, which give each core several chunks
    sampled: int = 0  # replicates, from which a share is scaled up
    tolerance: float = 1e-3  # between the devices' answers


WORKLOADS = {
    "bootstrap": Workload("register bootstrap by person", register_bootstrap, 0.5, 64, 50),
    "study": Workload("Monte Carlo on full panels", study, 0.5, 1000, 2000),
    # Jumps are drawn in single precision, so a search may take another path on another device.
    "smm": Workload("`kmv` by simulated moments", simulated_moments, 1, tolerance=0.02),
    # A search stops within a fiftieth of a standard error, and so may end elsewhere.
    "abb": Workload("`abb`, with standard errors", nonlinear, 1, tolerance=0.01),
    "fit": Workload("register, from histories in memory to standard errors", register_fit, 3),
}


def timed_on(platform, name, people, replicates):
    os.environ["JAX_PLATFORMS"] = platform
    import jax

    call = WORKLOADS[name].prepare(people)
    first, _ = timed(lambda: call(FEW))
    again, _ = timed(lambda: call(FEW))
    seconds, answer = timed(lambda: call(replicates))
    return {
        "device": jax.devices()[0].device_kind,
        "compiling": max(first - again, 0),
        "seconds": seconds,
        "gb": peak_gb(),
        "answer": answer.ravel().tolist(),
    }


def compared(name, platform, people, cores):
    """Return a workload's row, and the name of the card."""
    workload = WORKLOADS[name]
    replicates = workload.per_core * cores
    card = in_process(timed_on, platform, name, people, replicates)
    print(f"{workload.title}: {card['seconds']:.3g} s on {card['device']}", file=sys.stderr)
    host = in_process(timed_on, "cpu", name, people, replicates)
    agrees = len(host["answer"]) == len(card["answer"]) and np.allclose(
        host["answer"], card["answer"], workload.tolerance, atol=1e-9, equal_nan=True
    )
    row = Row(
        workload.title,
        host["seconds"],
        card["seconds"],
        agrees,
        compiling=card["compiling"],
        note=f"{replicates:,} replicates" if replicates else "",
        memory_gb=card["gb"],
    )
    return row, card["device"]


def split_time(name, people):
    """Return one core's seconds outside the kernels and in all, for the work of a whole host."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    if sys.platform == "linux":  # before JAX starts, so that its threads inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import jax

    in_kernels = []
    run_kernel = jax.stages.Compiled.__call__

    def counted(*arguments):
        start = time.process_time()
        value = jax.block_until_ready(run_kernel(*arguments))
        in_kernels.append(time.process_time() - start)
        return value

    def split(replicates):
        in_kernels.clear()
        start = time.process_time()
        call(replicates)
        total = time.process_time() - start
        return np.array([total - sum(in_kernels), total])

    jax.stages.Compiled.__call__ = counted
    workload = WORKLOADS[name]
    call = workload.prepare(people)
    call(FEW)  # compiles
    seconds = split(FEW)
    if workload.per_core:
        each = np.maximum(split(workload.sampled) - seconds, 0) / (workload.sampled - FEW)
        seconds += each * (workload.per_core * HOST_CORES - FEW)
    return seconds.tolist()


def host_share(name, people):
    workload = WORKLOADS[name]
    # Compiling is not timed, so the user's cache may save it.
    outside, total = in_process(split_time, name, people, cache=users_cache())
    note = f"{outside:.2g} s of {total:.3g}"
    if workload.per_core:
        note += f"; {workload.per_core * HOST_CORES:,} replicates, scaled from {workload.sampled:,}"
    title = f"{workload.title}: percent of one core's time outside the kernels"
    row = Limit(title, 100 * outside / total, workload.most_share, note)
    print(f"{title}: {row.measured:.2g} ({note})", file=sys.stderr)
    return row


def users_cache():
    from jaxcov.runtime.cache import cache_folder

    try:
        folder = cache_folder()
    except ImportError:
        return None
    return folder and folder.parent


def against_host(names, platform, people, write):
    """Print the table a row at a time, and say whether all the answers agree."""
    from jaxcov.runtime.limits import usable_cores

    cores = usable_cores()
    rows = []
    n_printed = 0
    for name in names:
        row, card = compared(name, platform, people, cores)
        rows.append(row)
        text = (
            f"One {card} against the {cores} cores of its host, with {people:,} people in the "
            f"register. Memory is the host's.\n\n{markdown(rows)}\n"
        )
        print(text[n_printed:], end="", flush=True)
        n_printed = len(text)
        if write:
            before, _, after = PAGE.read_text().split(MARK)
            PAGE.write_text(f"{before}{MARK}\n{text}{MARK}{after}")
    return all(row.agrees for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WORKLOADS))
    parser.add_argument("--people", type=int, default=100_000)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true")
    mode.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    mode.add_argument("--shares", "--json", action="store_true")
    options = parser.parse_args()
    names = options.names or [*WORKLOADS]
    if not set(names) <= set(WORKLOADS):
        parser.error(f"the workloads are {', '.join(WORKLOADS)}")
    if options.shares:
        main(lambda: [host_share(name, options.people) for name in names])
    else:
        sys.exit(not against_host(names, options.device, options.people, options.write))
