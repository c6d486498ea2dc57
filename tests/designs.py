"""Designs and true values on which every preset is identified."""

import functools
from dataclasses import replace

import jax
import numpy as np
from reference import made_up_frame

import jaxcov
from jaxcov.models import presets

WAVES = range(2000, 2010)
ENTRIES = (1985, 1992, 1997, 2000, 2003)
# Those whose covariances `reference.py` derives. The others have tests of their own.
PRESETS = {
    name: preset
    for name, preset in presets.PRESETS.items()
    if not name.startswith(("bpp", "kmv", "gkos", "abb"))
}
CONTRACTIONS = (1991, 2001, 2002, 2008)

_RANGES = {
    "var_alpha": (0.02, 0.15),
    "var_beta": (2e-4, 6e-4),
    "cov_alpha_beta": (-1.5e-3, 1e-3),
    "var_walk": (0.002, 0.02),
    "rho": (0.3, 0.9),
    "theta": (-0.25, 0.4),
    "var_initial": (0.06, 0.2),
    "var_shock": (0.02, 0.05),
    "var_transitory": (0.02, 0.08),
    "ma": (0.1, 0.6),
}


def preset(name):
    model = PRESETS[name](**({"contractions": CONTRACTIONS} if name == "sty-cycle" else {}))
    return model.restrict(fix={"var_error": 0.02}) if name == "sty-ma" else model


@functools.cache
def entry_design():
    """Ten yearly waves of five entry cohorts, with moments by entry."""
    frame = made_up_frame(40, WAVES, ENTRIES, holes=0)
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h").moments(by="entry")


def draw_truth(names, seed):
    random, truth = np.random.default_rng(seed), {}
    for name in names:
        if "[h^" in name:
            truth[name] = random.uniform(-0.004, 0.01) / 24 ** int(name[-2])
        else:
            truth[name] = random.uniform(*_RANGES.get(name.partition("[")[0], (0.75, 1.3)))
    return truth


def fitted_at(model, moments, params):
    function = model.moment_function(moments)
    with jax.enable_x64(True):
        return np.asarray(jax.jit(function)(np.array([params[name] for name in function.names])))


def with_values(moments, values):
    """The same design with other values, and no people behind them."""
    return type(moments)(replace(moments._set, values=np.asarray(values), variance=None))
