"""A Monte Carlo study on one core: the time for a replicate, set-up included.

3,000 people follow `sty` for 12 periods. Each replicate fits `sty` and `hip`, and gives standard
errors and the weighted chi-square test. By default the fits are admissible, the errors robust, and
each true value gets its score tests. The baseline starts once, at the truth; jaxcov also tries its
default starts.
"""

from functools import partial

import numpy as np
from harness import AS_PAPERS, Row, in_turns, main, timed
from study_baseline import FITS, PEOPLE, PERIODS, TRUTH, draw_panel, replicate
from threadpoolctl import threadpool_limits

# Each row's words, its options, and the ratios that it must reach and aims for.
CASES = [
    ("study, a replicate", {}, (3, 5)),
    ("the same, with plain errors", AS_PAPERS, (2, 5)),
    ("the same, with plain errors and `shortcut=True`", AS_PAPERS | {"shortcut": True}, ()),
]


def jaxcov_study(replicates, **options):
    import jaxcov

    design = {"people": PEOPLE, "periods": PERIODS, "replicates": replicates}
    return jaxcov.montecarlo("sty", TRUTH, **design, fit=[*FITS], **options)


def by_replicate(study):
    """As the baseline gives them, with a row for each. No table holds the score tests' p-values."""
    found = {}
    for outcome in study._outcomes:
        label = outcome.case.fit
        order = [list(outcome.true).index(name) for name in FITS[label]]
        test = outcome.p_values["overidentification"]
        found[label] = [outcome.estimates[:, order], outcome.errors[:, order], test]
        if outcome.ranks is not None:
            found[label].append(2 * (1 - outcome.ranks[:, order]))
    return found


def stacked(replicates, label):
    return [np.array(part) for part in zip(*(each[label] for each in replicates), strict=True)]


def same_replicates(study, robust, count=20):
    """The baseline, on the study's own panels. The fits behind score tests are rough ones."""
    import jaxcov

    design = {"people": PEOPLE, "periods": PERIODS}
    panels = (jaxcov.simulate("sty", TRUTH, **design, replicate=b) for b in range(count))
    tables = (panel.to_frame().pivot(index="time", columns="id", values="y") for panel in panels)
    theirs = [replicate(table.to_numpy(), robust) for table in tables]
    return all(
        np.allclose(ours[:count], their, 1e-3, within, equal_nan=True)
        for label, parts in by_replicate(study).items()
        for ours, their, within in zip(
            parts, stacked(theirs, label), [1e-6, 1e-6, 1e-6, 1e-3][: len(parts)], strict=True
        )
    )


def same_distribution(study, theirs):
    """Estimates and p-values by Kolmogorov and Smirnov's test, and errors by their mean."""
    from scipy.stats import ks_2samp

    checks = []
    for label, (x, errors, p_values, *_) in by_replicate(study).items():
        their_x, their_errors, their_p, *_ = stacked(theirs, label)
        checks += [*(ks_2samp(x, their_x).pvalue > 1e-3), ks_2samp(p_values, their_p).pvalue > 1e-3]
        checks.append(np.allclose(np.nanmean(errors, 0), np.nanmean(their_errors, 0), 0.05, 0))
    return all(checks)


def numpy_study(replicates, robust):
    random = np.random.default_rng(0)
    with threadpool_limits(1):
        return [replicate(draw_panel(random), robust) for _ in range(replicates)]


def rows(replicates=1000):
    measured = []
    for title, options, targets in CASES:
        robust = "se" not in options
        first, _ = timed(partial(jaxcov_study, 2, **options))
        again, _ = timed(partial(jaxcov_study, 2, **options))
        calls = (partial(jaxcov_study, replicates, **options), partial(numpy_study, 500, robust))
        study, theirs = (call() for call in calls)
        ours, slow = in_turns(*calls, rounds=3)
        agrees = study.failures.empty and same_distribution(study, theirs)
        agrees = agrees and ("shortcut" in options or same_replicates(study, robust))
        note = f"two fits, errors and tests; {replicates:,} replicates"
        times = (slow / len(theirs), ours / replicates)
        row = Row(title, *times, bool(agrees), *targets, compiling=first - again, note=note)
        measured.append(row)
    return measured


if __name__ == "__main__":
    main(rows)
