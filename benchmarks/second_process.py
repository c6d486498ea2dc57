"""A second Python process that uses the library, with no call of `configure`.

It fits `ar` to the survey and draws 200 replicates. Times are of whole processes.
"""

import contextlib
import io
import json
import tempfile
from functools import partial
from itertools import product

import numpy as np
from harness import Limit, Row, main, timed
from releases import TODAY, in_process, release_source, same_work, same_work_flags


def by_library():
    import jaxcov

    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"), **same_work())
    return result.bootstrap(200).params.tolist()


def by_command():
    from jaxcov import cli

    arguments = "fit example:wagepan --model ar --bootstrap 200 --json"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        cli.main([*arguments.split(), *same_work_flags()])
    return [*json.loads(printed.getvalue())["params"].values()]


def rows(rounds=5):
    with release_source() as old, tempfile.TemporaryDirectory() as caches:
        cases = enumerate(product((old, TODAY), (by_library, by_command)))
        calls = [partial(in_process, *case, cache=f"{caches}/{number}") for number, case in cases]
        found = [call() for call in calls]
        # In turns, so that a drift in the machine's speed falls on all alike.
        times = np.median([[timed(call)[0] for call in calls] for _ in range(rounds)], axis=0)
    slow, old_command, fast, command = times
    agrees = bool(np.allclose(found, found[0], rtol=1e-4))
    return [
        Row("a second Python process", slow, fast, agrees, note="against release 1"),
        Limit("a second Python process: time over the command's second run", fast / command, 1.1),
        Limit("the command's second run: time over release 1's", command / old_command, 1.1),
    ]


if __name__ == "__main__":
    main(rows)
