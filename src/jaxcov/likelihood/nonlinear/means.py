"""Takes each wave's mean out of earnings, as covariances do, by adding it to the first stage.

Standard errors and the bootstrap then allow for those means as they do for any control.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from jaxtyping import Int

from jaxcov.moments.first_stage import normal_equations, solve_on_host
from jaxcov.moments.passes import total
from jaxcov.moments.views import View, with_new_first_stage
from jaxcov.people.histories import FirstStage, Histories, People

_FORMULA = "each wave's mean"
# The controls hold a wave's dummy already if they leave less than this share of it unexplained.
_SPANNED = 1e-8


def net_of_wave_means(people: People) -> People:
    every_wave = np.arange(len(people.outline.waves))
    gram = total(_with_dummies(people, every_wave), normal_equations, "Means").gram
    n_controls = len(gram) - len(every_wave)
    of_dummies = gram[n_controls:, n_controls:]
    unexplained = of_dummies
    if n_controls:
        cross = gram[:n_controls, n_controls:]
        unexplained = of_dummies - cross.T @ solve_on_host(gram[:n_controls, :n_controls], cross)
    triangle, order = scipy.linalg.qr(unexplained, mode="r", pivoting=True)
    needed = np.sort(order[np.abs(np.diag(triangle)) > _SPANNED * of_dummies.max()])
    if len(needed) == 0:
        return people
    return with_new_first_stage(_with_dummies(people, needed))


def _with_dummies(people: People, waves: Int[np.ndarray, " dummies"]) -> People:
    if isinstance(people, Histories):
        return _add_dummies(waves, people)
    outline = replace(people.outline, controls=people.outline.controls or _FORMULA)
    return View(people, partial(_add_dummies, waves), outline)


def _add_dummies(waves: Int[np.ndarray, " dummies"], histories: Histories) -> Histories:
    """Add a column to the first stage for each of these waves, with a coefficient of 0."""
    _, wave = np.nonzero(~np.isnan(histories.y))
    dummies = scipy.sparse.eye_array(len(histories.waves), format="csr")[wave][:, waves]
    names = tuple(f"wave {number}" for number in waves)
    stage = histories.first_stage
    if stage is None:
        nothing = scipy.sparse.csr_array((len(wave), 0))
        stage = FirstStage(_FORMULA, nothing, (), np.zeros(0), np.zeros((0, 0)))
    wider = replace(
        stage,
        design=scipy.sparse.hstack([stage.design, dummies], format="csr"),
        columns=(*stage.columns, *names),
        coefficients=np.append(stage.coefficients, np.zeros(len(waves))),
        tobit=None,  # it is fitted again, with these columns
    )
    return replace(histories, first_stage=wider)
