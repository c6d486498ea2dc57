"""A fit as JSON: the object that the command prints, and the saved result that extends it."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, notice_records, option
from jaxcov.facts.target_names import parsed
from jaxcov.facts.targets import FactMoments
from jaxcov.files import PathLike, require_format
from jaxcov.inference.curves import Curve, ScoreSet
from jaxcov.inference.derived import rows_table
from jaxcov.inference.findings import (
    Constraints,
    Convergence,
    Draws,
    Findings,
    HypothesisTest,
)
from jaxcov.inference.score_intervals import USUAL_LEVEL, ScoreIntervals
from jaxcov.inference.uncertainty import parameter_table
from jaxcov.models.specification import model_from_data, model_to_data
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import OneCohort
from jaxcov.moments.storage import moments_from_text, moments_to_text
from jaxcov.moments.suppression import without_small_rows
from jaxcov.report.derived_record import derived_from, derived_record, derived_state
from jaxcov.settings import read_json
from jaxcov.version import __version__

# Format 2 is written only for a fit to published targets, which has no covariances.
FORMAT = 2
# Fields of `Findings` that JSON holds as they are.
_PLAIN = (
    "model_name",
    "method",
    "estimator",
    "weights",
    "constrained",
    "params",
    "flags",
    "errors",
    "objective",
    "unconstrained_objective",
    "log_likelihood",
    "details",
    "remarks",
)
# Those that it holds as lists.
_ARRAYS = ("description", "cov", "flat", "fitted", "df")
# Those that are dataclasses, which it holds as objects.
_DATACLASSES = ("convergence", "overidentification", "newey", "draws")


def to_record(findings: Findings) -> dict[str, Any]:
    """Build the object that the command prints. A bootstrap's numbers are under its own key."""
    table = parameter_table(replace(findings, draws=None))
    draws = findings.draws
    record = {
        "model": findings.model_name,
        "method": findings.method,
        "weights": findings.weights,
        "params": findings.params,
        "std_errors": table["std_error"].to_dict(),
        "intervals": _intervals(table),
        "flags": findings.flags,
        "converged": findings.convergence.converged,
        "convergence": asdict(findings.convergence),
        "objective": findings.objective,
        "unconstrained_objective": findings.unconstrained_objective,
        "n_moments": len(findings.moments),
        "n_people": findings.moments.n_people,
        "n_observations": findings.moments.n_observations,
        "period": findings.period,
        "log_likelihood": findings.log_likelihood,
        "overidentification": _overidentification(findings),
        "warnings": notice_records(n for n in findings.notices if n.warning),
        "notes": notice_records(n for n in findings.notices if not n.warning),
        "bootstrap": None if draws is None else _bootstrap(findings, draws),
    }
    if isinstance(findings.moments, FactMoments):
        record["targets"] = fitted_table(findings).to_dict("list")
    if findings.derived:
        record["derived"] = derived_record(replace(findings, draws=None))
    if findings.df is not None:
        record["df"] = dict(zip(findings.params, findings.df, strict=True))
    if findings.is_scored and findings.scores:
        sets = findings.scores.at(USUAL_LEVEL)
        record["score_sets"] = {name: own.pieces for name, own in sets.items()}
    for name, detail in findings.details.items():
        if not name.startswith("_"):
            record[name] = detail
    return plain(record)


def fitted_table(findings: Findings) -> pd.DataFrame:
    """Each moment beside its fitted value."""
    table = findings.moments.beside(findings.fitted)
    if findings.simulation_error is None:
        return table
    return table.assign(simulation_error=findings.simulation_error)


def plain(item: Any) -> Any:
    """What strict JSON can hold: lists for arrays, and None for what is not finite."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _computed(test: HypothesisTest | None) -> dict[str, Any] | None:
    """Return a test's fields, or None if it was not computed."""
    if test is None or test.statistic is None:
        return None
    return asdict(test)


def _overidentification(findings: Findings) -> dict[str, Any] | None:
    """Return the over-identification test, with Newey's inside it."""
    test = _computed(findings.overidentification)
    if test is None:
        return None
    return test | {"newey": _computed(findings.newey)}


def _intervals(table: pd.DataFrame) -> dict[str, list[float] | None]:
    """Return each parameter's confidence interval, or None where it has none."""
    ends = zip(table.index, table["lower"], table["upper"], strict=True)
    return {name: None if math.isnan(lower) else [lower, upper] for name, lower, upper in ends}


def _bootstrap(findings: Findings, draws: Draws) -> dict[str, Any]:
    table = rows_table(findings)
    return {
        "replicates": len(draws.values),
        "failed": draws.failed,
        "seed": draws.seed,
        "blocks": draws.blocks,
        "std_errors": table["std_error"].to_dict(),
        "intervals": _intervals(table),
        "percentiles": _intervals(rows_table(replace(findings, intervals="wald"))),
        "share_on_bound": dict(zip(findings.params, draws.on_bound, strict=True)),
    }


def saved_text(findings: Findings, tables: dict[str, pd.DataFrame]) -> str:
    """Write a saved result: the printed object, and under "state", all that loading it needs.

    The decompositions in `tables` are stored, as they rest on entry shares finer than may be saved.
    """
    state = {name: getattr(findings, name) for name in (*_PLAIN, *_ARRAYS)}
    for name in _DATACLASSES:
        part = getattr(findings, name)
        state[name] = None if part is None else asdict(part)
    state["posterior"] = findings.posterior
    state["derived"] = derived_state(findings)
    state |= _scores_state(findings)
    state["notices"] = [asdict(notice) for notice in findings.notices]
    state["model"] = None if findings.model is None else model_to_data(findings.model)
    state |= _moments_state(findings)
    state["tables"] = {name: table.to_dict("list") for name, table in tables.items()}
    needed_format = FORMAT if state["moments"] is None else 1
    record = {
        "format": needed_format,
        "jaxcov": __version__,
        **to_record(findings),
        "state": plain(state),
    }
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def _moments_state(findings: Findings) -> dict[str, Any]:
    """The covariances that settle the model's dates, and any facts that were matched."""
    dates = findings.dates
    state: dict[str, Any] = {"simulation_error": findings.simulation_error}
    if isinstance(findings.moments, FactMoments):
        state["details"] = {**findings.details, "targets": fitted_table(findings).to_dict("list")}
    if not isinstance(dates, CovarianceSet):
        return state | {"moments": None, "periods": len(dates.scheme.waves)}
    covariances = without_small_rows(dates)
    has_given_omega = covariances.variance is not None and covariances.sample is None
    text = moments_to_text(covariances, with_omega=has_given_omega)
    return state | {"moments": text.splitlines()}


def _matched(state: dict[str, Any], source: str) -> dict[str, Any]:
    """The fields of `Findings` that hold the moments and their fitted values."""
    details = dict(state["details"])
    targets = details.pop("targets", None)
    covariances = None
    if state["moments"] is not None:
        covariances = moments_from_text("\n".join(state["moments"]), source)
    if targets is None:
        return {
            "moments": covariances,
            "fitted": np.array(state["fitted"], float),
            "simulation_error": _floats(state.get("simulation_error")),
            "details": details,
        }
    panel: CovarianceSet | OneCohort
    if covariances is None:
        panel = OneCohort.over(state["periods"])
    elif covariances.n_people is None:  # format 1 gave the years as covariances of 0
        panel = OneCohort.over(len(covariances.scheme.waves))
    else:
        panel = covariances
    values = np.array(targets["target"], float)
    std_errors = np.array(targets["std_error"], float)
    return {
        "moments": FactMoments.given(parsed(targets["fact"]), values, std_errors, panel),
        "fitted": np.array(targets["fitted"], float),
        "simulation_error": np.array(targets["simulation_error"], float),
        "details": details,
    }


def load_findings(path: PathLike) -> tuple[Findings, dict[str, pd.DataFrame]]:
    """Read a saved result, and return its findings and its decompositions by clock."""
    record = read_json(path)
    try:
        require_format(path, record["format"], FORMAT)
        state = record["state"]
        tables = {name: _table(columns) for name, columns in state["tables"].items()}
        return _findings(state, str(path)), tables
    except JaxcovError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise JaxcovError(
            f"{path} is not a whole saved result. Write one with result.save(), or with "
            f"{option('out')}."
        ) from error


def _table(stored: dict[str, list]) -> pd.DataFrame:
    """Rebuild a table from its columns, where JSON has null for NaN."""
    columns = {}
    for name, cells in stored.items():
        columns[name] = [np.nan if cell is None else cell for cell in cells]
    return pd.DataFrame(columns)


def _findings(state: dict[str, Any], source: str) -> Findings:
    """Rebuild the findings from a saved result's "state". Messages name the file as `source`."""
    overidentification = state["overidentification"]
    # Release 1 had no other test than Newey's.
    newey = state.get("newey", overidentification)
    df = _floats(state.get("df"))
    if df is not None:  # JSON has null for infinity
        df = np.nan_to_num(df, nan=np.inf, posinf=np.inf)
    posterior = None
    if state.get("posterior"):
        posterior = {name: np.array(draws) for name, draws in state["posterior"].items()}
    is_scored = bool(state.get("score_sets"))
    fields = {name: state[name] for name in _PLAIN} | _matched(state, source)
    return Findings(
        **fields,
        constraints=_constraints(state),
        df=df,
        condition=state["convergence"]["condition_number"] or 1.0,
        newey=_test(newey),
        intervals="score" if is_scored else "wald",
        scores=_scores(state) if is_scored else None,
        model=model_from_data(state["model"]) if state["model"] else None,
        description=tuple(state["description"]),
        cov=_floats(state["cov"]),
        flat=np.array(state["flat"], float).reshape(-1, len(state["params"])),
        convergence=Convergence(**state["convergence"]),
        overidentification=_test(overidentification),
        notices=tuple(Notice(**notice) for notice in state["notices"]),
        draws=_draws(state["draws"]) if state["draws"] else None,
        posterior=posterior,
        derived=derived_from(state.get("derived", [])),
    )


def _floats(stored: list | None) -> Float[np.ndarray, "..."] | None:
    return None if stored is None else np.array(stored, float)


def _test(stored: dict[str, Any] | None) -> HypothesisTest | None:
    return HypothesisTest(**stored) if stored else None


def _draws(stored: dict[str, Any]) -> Draws:
    """Rebuild a bootstrap's replicates."""
    arrays: dict[str, Any] = {
        "values": np.array(stored["values"], float),
        "status": np.array(stored["status"], str),
        "on_bound": np.array(stored["on_bound"], float),
    }
    draws = Draws(**stored | arrays)
    if draws.stand_ins is None:
        return draws
    # JSON has null for an infinite loading, which is told from NaN by its finite stand-in.
    stand_ins = np.array(draws.stand_ins, float)
    was_infinite = np.isnan(draws.values) & np.isfinite(stand_ins)
    return replace(draws, values=np.where(was_infinite, np.inf, draws.values), stand_ins=stand_ins)


def _constraints(state: dict[str, Any]) -> Constraints | None:
    """Say which constraints may bind.

    A saved result does not say whether a polynomial's inequality is what binds, so it may.
    """
    is_at_bound = any(notice["code"] == "at_bound" for notice in state["notices"])
    if not (state["constrained"] and is_at_bound):
        return None
    binding = np.array(["[h^" in name for name in state["params"]])
    return Constraints(binding, np.full(len(binding), -np.inf))


def _scores_state(findings: Findings) -> dict[str, Any]:
    """Store the score intervals at 95%, and the curves from which other levels follow."""
    if not (findings.is_scored and findings.scores):
        return {"score_sets": None}
    sets = findings.scores.at(USUAL_LEVEL)
    return {"score_sets": (USUAL_LEVEL, sets), "score_curves": findings.scores.curves}


def _scores(state: dict[str, Any]) -> ScoreIntervals:
    """Rebuild the score intervals that `_scores_state` stored."""
    level, stored = state["score_sets"]
    sets = {}
    for name, (pieces, p_value) in stored.items():
        ends = tuple(_ends(piece) for piece in pieces)
        sets[name] = ScoreSet(ends, np.nan if p_value is None else p_value)
    curves = {}
    for name, (values, z, beyond, reach) in state.get("score_curves", {}).items():
        curves[name] = Curve(
            np.array(values, float), np.array(z, float), np.array(beyond, float), _ends(reach)
        )
    return ScoreIntervals(None, by_level={level: sets}, curves=curves)


def _ends(pair: list[float | None]) -> tuple[float, float]:
    """Read the ends of an interval, where JSON has null for infinity."""
    lower = -np.inf if pair[0] is None else pair[0]
    upper = np.inf if pair[1] is None else pair[1]
    return lower, upper
