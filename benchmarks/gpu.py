"""Four workloads on a GPU, against all the cores of its host. It needs only the library.

    PYTHONPATH=src python benchmarks/gpu.py [--write] [--people N] [--device cpu | --shares]

Each device gets a process of its own, in which JAX sees nothing else. --write puts the table in
docs/performance.md. --device cpu tries the script where there is no GPU. --shares measures, on one
core, how much of each workload runs in XLA, which is the part that a GPU takes over.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import AS_PAPERS, Row, compiled_and_timed, markdown, peak_gb, timed
from workloads import KMV_TARGETS, quarter_labels, register_cohorts

PAGE, MARK = Path(__file__).parents[1] / "docs" / "performance.md", "<!-- gpu -->"
STY = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.04, "var_transitory": 0.06}
# Enough replicates to fill a card. The devices must agree on those that both run.
DRAWS, PANELS = {"cpu": 96, "gpu": 1000}, {"cpu": 1000, "gpu": 10_000}
# Each workload's words, and the ratios that it must reach and aims for.
WORKLOADS = {
    "fit": ("register, from histories in memory to sandwich errors", 3, 10),
    "bootstrap": ("register bootstrap by person, a replicate", 10, 50),
    "study": ("Monte Carlo on full panels, a replicate", 10, 50),
    "smm": ("`kmv` by simulated moments, with no start", 10, 50),
}


def register(people):
    import jaxcov

    labels, parts, first = quarter_labels(116), [], 0
    for entry, y in register_cohorts(people):
        person, h = np.nonzero(~np.isnan(y))
        time = pd.Categorical.from_codes(h + entry, labels)
        parts.append(pd.DataFrame({"id": person + first, "time": time, "h": h, "y": y[person, h]}))
        first += len(y)
    return jaxcov.Panel(pd.concat(parts), id="id", time="time", y="y", experience="h")


def workloads(people):
    """Each one's call, its number of replicates, and the answer in its value."""
    import jax

    import jaxcov

    panel, platform = register(people), jax.default_backend()
    draws, panels = DRAWS[platform], PANELS[platform]
    design = {"people": max(people // 30, 100), "periods": 12, "fit": ["sty", "hip"]}

    def fit():
        return jaxcov.fit("hoffmann", panel.moments(by="entry"), **AS_PAPERS)

    def estimates(study):
        rows = study.draws.query("fit == 'sty' and parameter == 'rho'").sort_values("replicate")
        return rows["estimate"][: PANELS["cpu"]]

    yield "fit", fit, 1, lambda result: [result.params, result.std_errors]
    yield "bootstrap", partial(fit().bootstrap, draws), draws, lambda r: r.draws.rho[: DRAWS["cpu"]]
    study = partial(jaxcov.montecarlo, "sty", STY, replicates=panels, **design, **AS_PAPERS)
    yield "study", study, panels, estimates
    options = {"targets": KMV_TARGETS, "simulated_people": people * 5 // 2}
    kmv = partial(jaxcov.fit, "kmv", method="smm", **options)
    yield "smm", kmv, 1, lambda result: result.fitted_moments()["fitted"]


def measure(people):
    """On this process's device. Results are NumPy, so each call has waited for the device."""
    import jax

    found = {"device": jax.devices()[0].device_kind}
    for name, work, count, answer in workloads(people):
        compiling, seconds, value = compiled_and_timed(work, repeats=1)
        found[name] = {"seconds": seconds / count, "compiling": compiling, "gb": peak_gb()}
        found[name]["answer"] = np.ravel(answer(value)).tolist()
    return found


def shares(people):
    """Of a second run's time, that spent in calls of compiled code."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import jax

    inside, call, lines = [], jax.stages.Compiled.__call__, []

    def counted(*arguments):
        seconds, value = timed(lambda: jax.block_until_ready(call(*arguments)))
        inside.append(seconds)
        return value

    jax.stages.Compiled.__call__ = counted
    for name, work, _, _ in workloads(people):
        work()
        inside.clear()
        seconds, _ = timed(work)
        lines.append(f"| {WORKLOADS[name][0]} | {sum(inside) / seconds:.0%} |")
    return "\n".join(
        [
            f"GPU execution is unmeasured. On one core, with {people:,} people in the register:\n",
            *("| workload | share of the time in XLA |", "|---|--:|", *lines),
        ]
    )


def publish(text, write):
    print(text)
    if write:
        before, _, after = PAGE.read_text().split(MARK)
        PAGE.write_text(f"{before}{MARK}\n{text}\n{MARK}{after}")


def on(platform, people):
    command = [sys.executable, __file__, "--measure", "--people", str(people)]
    environment = os.environ | {"JAX_PLATFORMS": platform}
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def row(name, host, card):
    words, must_reach, aim = WORKLOADS[name]
    # Jumps run in single precision, so a search may take another path on another device.
    tolerance = 0.02 if name == "smm" else 1e-3
    same = len(host["answer"]) == len(card["answer"]) and np.allclose(
        host["answer"], card["answer"], rtol=tolerance, atol=1e-9, equal_nan=True
    )
    times = (host["seconds"], card["seconds"])
    return Row(words, *times, same, must_reach, aim, card["compiling"], memory_gb=card["gb"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, default=100_000)
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--shares", action="store_true")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.shares:
        publish(shares(options.people), options.write)
        sys.exit()
    if options.measure:
        print(json.dumps(measure(options.people)))
        sys.exit()
    if options.write and options.device == "cpu":
        parser.error("--write is for a run on a GPU")
    card, host = on(options.device, options.people), on("cpu", options.people)
    rows = [row(name, host[name], card[name]) for name in WORKLOADS]
    table = (
        f"One {card['device']} against the {os.cpu_count()} cores of its host, on "
        f"{options.people:,} people. Memory is the host's.\n\n{markdown(rows)}"
    )
    publish(table, options.write)
    sys.exit(not all(each.agrees for each in rows))
