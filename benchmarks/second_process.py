"""A second Python process that uses the library, with no call of `configure`.

It fits `ar` to the survey and draws 200 replicates. Times are of whole processes.
"""

import contextlib
import io
import json
import tempfile
from functools import partial

import numpy as np
from harness import AS_PAPERS, PAPERS_FLAGS, Limit, Time, in_process, main, timed


def by_library():
    import jaxcov

    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"), **AS_PAPERS)
    return result.bootstrap(200).params.tolist()


def by_command():
    from jaxcov import cli

    arguments = "fit example:wagepan --model ar --bootstrap 200 --json"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        cli.main([*arguments.split(), *PAPERS_FLAGS])
    return [*json.loads(printed.getvalue())["params"].values()]


def rows(rounds=5):
    with tempfile.TemporaryDirectory() as caches:
        calls = [
            partial(in_process, way, cache=f"{caches}/{way.__name__}")
            for way in (by_library, by_command)
        ]
        np.testing.assert_allclose(*(call() for call in calls), rtol=1e-4)
        # In turns, so that a drift in the machine's speed falls on both alike.
        times = [[timed(call)[0] for call in calls] for _ in range(rounds)]
    library, command = np.median(times, axis=0)
    return [
        Time("a second Python process", library),
        Limit(
            "a second Python process: time over the command's second run", library / command, 1.1
        ),
    ]


if __name__ == "__main__":
    main(rows)
