"""The Gibbs sampler takes its distributions as simulated moments do."""

import pytest

from jaxcov import Gibbs, JaxcovError, models
from jaxcov.likelihood.bayes.mixtures import mixture_sizes
from jaxcov.likelihood.bayes.named_shocks import for_the_sampler

IN_THE_MODEL = models.Permanent() + models.Persistent() + models.Transitory(shocks="mixture(3)")


@pytest.mark.parametrize(
    ("model", "shocks", "normals", "by_person"),
    [
        (models.sty(), "mixture", (2, 2), False),
        (models.sty(), {"persistent": "mixture(4)"}, (4, 1), False),
        (models.sty(), "hierarchical", (1, 1), True),
        (models.sty(), "mixture+hierarchical", (2, 2), True),
        (IN_THE_MODEL, None, (1, 3), False),
    ],
)
def test_shocks_become_the_samplers_own_options(model, shocks, normals, by_person):
    plain, method = for_the_sampler(model.restrict(fix={"rho": 1}), Gibbs(shocks=shocks))
    assert (mixture_sizes(method.mixture), method.hierarchical) == (normals, by_person)
    assert [component.shocks for component in plain.components] == [None] * 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shocks": "arch"}, "cannot give the persistent part arch"),
        ({"shocks": {"permanent": "mixture"}}, "cannot give the permanent part"),
        ({"shocks": {"transitory": "hierarchical"}}, "both shocks, or of neither"),
        ({"shocks": "mixture", "mixture": 3}, "Remove those"),
    ],
)
def test_what_it_cannot_draw_is_refused(options, cause):
    with pytest.raises(JaxcovError, match=cause):
        for_the_sampler(models.sty(), Gibbs(**options))
