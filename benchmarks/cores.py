"""The survey bootstrap on two cores against one.

Virtual cores may share their hardware, so two separate processes show the best that they allow.
"""

import multiprocessing
import os
import sys
import warnings
from functools import partial

import numpy as np
from harness import AS_PAPERS, Limit, main, timed

REPLICATES = 40_000
ROUNDS = 5


def serve(cores, pipe):
    """Runs each number of replicates that it is sent, until that is 0."""
    os.sched_setaffinity(0, cores)
    import jaxcov

    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"), **AS_PAPERS)
    while count := pipe.recv():
        pipe.send(len(result.bootstrap(count, progress=False).draws))


def share(pipes, count=REPLICATES):
    for pipe in pipes:
        pipe.send(count // len(pipes))
    return [pipe.recv() for pipe in pipes]


def rows():
    cores = sorted(os.sched_getaffinity(0))[:2] if sys.platform == "linux" else []
    if len(cores) < 2:
        print("Skipping two cores against one: it needs Linux and two cores.", file=sys.stderr)
        return []
    context, pipes = multiprocessing.get_context("spawn"), []
    for own in (cores[:1], cores[1:], cores):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(own, theirs), daemon=True).start()
        theirs.close()
        pipes.append(ours)
    share(pipes, 30)
    # In turns, because the machine's own speed drifts.
    ways = (pipes[:1], pipes[:2], pipes[2:])
    times = np.array([[timed(partial(share, way))[0] for way in ways] for _ in range(ROUNDS)])
    for pipe in pipes:
        pipe.send(0)
    _, separate, together = np.median(times / times[:, :1], axis=0)
    note = f"two separate processes: {separate:.3g}"
    return [Limit("replicates on two cores: time over one", together, 1 / 1.7, note)]


if __name__ == "__main__":
    main(rows, one_core=False)
