"""The bootstrap of `hoffmann` on 116 quarters, by person and by blocks, against release 1's."""

import tempfile
from pathlib import Path

import numpy as np
from harness import Row, main, peak_gb, timed
from register import written
from releases import TODAY, in_process, release_source, same_work


def bootstrap(path, replicates, options):
    import jaxcov

    panel = jaxcov.read_panel(path, id="id", time="time", y="y", experience="experience")
    result = jaxcov.fit("hoffmann", panel.moments(by="entry"), **same_work())
    first, _ = timed(lambda: result.bootstrap(2, **options))
    seconds, done = timed(lambda: result.bootstrap(replicates, **options))
    return {
        **{"seconds": seconds, "first": first, "gb": peak_gb(), "failed": len(done.failures)},
        **{"draws": done.draws[:48].to_numpy().tolist(), "sandwich": result.std_errors.tolist()},
        "errors": done.std_errors.tolist(),
    }


def both(people, theirs, ours, **options):
    with tempfile.TemporaryDirectory() as folder, release_source() as source:
        path = str(written(Path(folder, "register.parquet"), people, False))
        then = in_process(source, bootstrap, path, theirs, {})
        return then, in_process(TODAY, bootstrap, path, ours, options)


def by_person(count=96):
    then, now = both(30_000, count, count)
    gaps = np.abs(np.subtract(then["draws"], now["draws"])) / then["sandwich"]
    title = "register bootstrap by person, a replicate, against release 1"
    times, note = (then["seconds"] / count, now["seconds"] / count), f"{now['failed']} failed"
    return Row(title, *times, gaps.max() < 0.01, 3, 4, note=note, memory_gb=now["gb"])


def by_blocks(theirs=12):
    """Blocks are other draws than people, so their errors are held against the sandwich."""
    then, now = both(1_000_000, theirs, 1000, blocks=64)
    ratios = np.divide(now["errors"], then["sandwich"])
    title = "register bootstrap with `blocks=64`, 1,000 refits on a million people"
    note = f"release 1 by person, from {theirs}; errors {ratios.min():.2f} to {ratios.max():.2f} "
    note += f"times the sandwich; {now['failed']} failed"
    times, agrees = (
        (then["seconds"] / theirs * 1000, now["seconds"]),
        np.abs(ratios - 1).max() < 0.3,
    )
    return Row(title, *times, agrees, 80, 150, note=note, memory_gb=now["gb"])


if __name__ == "__main__":
    main(lambda: [by_person(), by_blocks()])
