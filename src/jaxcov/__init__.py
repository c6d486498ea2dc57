"""Estimate earnings processes from panel data.

Start with `read_panel` and `fit`, which returns a `Result`. `jaxcov.models` has the presets and
their components. Docstrings cite the numbered equations and the bibliography of docs/notation.md.

Only the names in `__all__`, here and in `jaxcov.models`, are public. Each loads on first use, so
that importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcov.version import __version__ as __version__

if TYPE_CHECKING:  # so that editors and type checkers see what `_HOMES` loads
    from jaxcov import models as models
    from jaxcov.api.chains import markov_chain as markov_chain
    from jaxcov.api.fit import check_identification as check_identification
    from jaxcov.api.fit import fit as fit
    from jaxcov.api.gmmcovearn import gmmcovearn as gmmcovearn
    from jaxcov.api.loading import load_result as load_result
    from jaxcov.api.moments import Moments as Moments
    from jaxcov.api.moments import macurdy_test as macurdy_test
    from jaxcov.api.moments import read_moments as read_moments
    from jaxcov.api.montecarlo import montecarlo as montecarlo
    from jaxcov.api.panel import Panel as Panel
    from jaxcov.api.panel import read_panel as read_panel
    from jaxcov.api.release import release as release
    from jaxcov.api.result import Result as Result
    from jaxcov.api.result import compare as compare
    from jaxcov.api.robustness import robustness as robustness
    from jaxcov.api.selection import Selection as Selection
    from jaxcov.api.simulation import simulate as simulate
    from jaxcov.api.study import Study as Study
    from jaxcov.api.tables import table as table
    from jaxcov.errors import JaxcovError as JaxcovError
    from jaxcov.errors import JaxcovWarning as JaxcovWarning
    from jaxcov.methods import NUTS as NUTS
    from jaxcov.methods import Gibbs as Gibbs
    from jaxcov.methods import MaximumLikelihood as MaximumLikelihood
    from jaxcov.methods import MetropolisHastings as MetropolisHastings
    from jaxcov.methods import MinimumDistance as MinimumDistance
    from jaxcov.methods import SimulatedMoments as SimulatedMoments
    from jaxcov.models.cells import Cells as Cells
    from jaxcov.models.model import Component as Component
    from jaxcov.models.model import Model as Model
    from jaxcov.models.parameters import Parameter as Parameter
    from jaxcov.models.specification import read_model as read_model
    from jaxcov.runtime.process import configure as configure

_HOMES = {
    "Cells": "models.cells",
    "Component": "models.model",
    "Gibbs": "methods",
    "JaxcovError": "errors",
    "JaxcovWarning": "errors",
    "MaximumLikelihood": "methods",
    "MetropolisHastings": "methods",
    "MinimumDistance": "methods",
    "Model": "models.model",
    "Moments": "api.moments",
    "NUTS": "methods",
    "Panel": "api.panel",
    "Parameter": "models.parameters",
    "Result": "api.result",
    "Selection": "api.selection",
    "SimulatedMoments": "methods",
    "Study": "api.study",
    "check_identification": "api.fit",
    "compare": "api.result",
    "configure": "runtime.process",
    "fit": "api.fit",
    "gmmcovearn": "api.gmmcovearn",
    "load_result": "api.loading",
    "macurdy_test": "api.moments",
    "markov_chain": "api.chains",
    "montecarlo": "api.montecarlo",
    "read_model": "models.specification",
    "read_moments": "api.moments",
    "read_panel": "api.panel",
    "release": "api.release",
    "robustness": "api.robustness",
    "simulate": "api.simulation",
    "table": "api.tables",
}

__all__ = sorted([*_HOMES, "models"])


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("jaxcov.models")
    if name in _HOMES:
        return getattr(import_module(f"jaxcov.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxcov' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
