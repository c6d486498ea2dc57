"""A fit as JSON: the object that the command prints, and the saved result that extends it."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, Notice, notice_records, option
from jaxcov.facts.names import parsed
from jaxcov.facts.targets import FactMoments
from jaxcov.files import PathLike, require_format
from jaxcov.inference.curves import Curve, ScoreSet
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
from jaxcov.settings import read_json
from jaxcov.version import __version__

# Format 2 is written only for a fit to published targets, which has no covariances.
FORMAT = 2
# Fields of `Findings` that JSON holds as they are.
_PLAIN = (
    *("model_name", "method", "estimator", "weights", "constrained", "params", "flags", "errors"),
    *("objective", "unconstrained_objective", "log_likelihood", "details", "remarks"),
)


def to_record(findings: Findings) -> dict[str, Any]:
    table, test = parameter_table(replace(findings, draws=None)), findings.overidentification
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
        "overidentification": _computed(test)
        and _computed(test) | {"newey": _computed(findings.newey)},  # type: ignore[operator]
        "warnings": notice_records(n for n in findings.notices if n.warning),
        "notes": notice_records(n for n in findings.notices if not n.warning),
        "bootstrap": findings.draws and _bootstrap(findings, findings.draws),
    }
    if isinstance(findings.moments, FactMoments):
        record["targets"] = fitted_table(findings).to_dict("list")
    if findings.df is not None:
        record["df"] = dict(zip(findings.params, findings.df, strict=True))
    if findings.is_scored and findings.scores:
        sets = findings.scores.at(USUAL_LEVEL)
        record["score_sets"] = {name: own.pieces for name, own in sets.items()}
    return plain(record | {k: v for k, v in findings.details.items() if not k.startswith("_")})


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
    return asdict(test) if test and test.statistic is not None else None


def _intervals(table: pd.DataFrame) -> dict[str, Any]:
    ends = zip(table.index, table["lower"], table["upper"], strict=True)
    return {name: None if math.isnan(lower) else [lower, upper] for name, lower, upper in ends}


def _bootstrap(findings: Findings, draws: Draws) -> dict[str, Any]:
    table = parameter_table(findings)
    return {
        "replicates": len(draws.values),
        "failed": draws.failed,
        "seed": draws.seed,
        "blocks": draws.blocks,
        "std_errors": table["std_error"].to_dict(),
        "intervals": _intervals(table),
        "percentiles": _intervals(parameter_table(replace(findings, intervals="wald"))),
        "share_on_bound": dict(zip(findings.params, draws.on_bound, strict=True)),
    }


def saved_text(findings: Findings, tables: dict[str, pd.DataFrame]) -> str:
    """`tables` are stored because they rest on entry shares finer than may be saved."""
    state = {name: getattr(findings, name) for name in _PLAIN}
    state |= {
        name: getattr(findings, name) for name in ("description", "cov", "flat", "fitted", "df")
    }
    for name in ("convergence", "overidentification", "newey", "draws"):
        state[name] = (part := getattr(findings, name)) and asdict(part)
    state["posterior"] = findings.posterior
    state |= _scores_state(findings)
    state["notices"] = [asdict(notice) for notice in findings.notices]
    state["model"] = findings.model and model_to_data(findings.model)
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
        noise = state.get("simulation_error")
        return {
            "moments": covariances,
            "fitted": np.array(state["fitted"], float),
            "simulation_error": None if noise is None else np.array(noise, float),
            "details": details,
        }
    panel: CovarianceSet | OneCohort
    if covariances is None:
        panel = OneCohort.over(state["periods"])
    elif covariances.n_people is None:  # format 1 gave the years as covariances of 0
        panel = OneCohort.over(len(covariances.scheme.waves))
    else:
        panel = covariances
    values, errors, fitted, noise = (
        np.array(targets[name], float)
        for name in ("target", "std_error", "fitted", "simulation_error")
    )
    facts = FactMoments.given(parsed(targets["fact"]), values, errors, panel)
    return {"moments": facts, "fitted": fitted, "simulation_error": noise, "details": details}


def load_findings(path: PathLike) -> tuple[Findings, dict[str, pd.DataFrame]]:
    record = read_json(path)
    try:
        require_format(path, record["format"], FORMAT)
        state = record["state"]
        tables = {
            name: pd.DataFrame(
                {k: [np.nan if v is None else v for v in c] for k, c in table.items()}
            )
            for name, table in state["tables"].items()
        }
        return _findings(state, str(path)), tables
    except JaxcovError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise JaxcovError(
            f"{path} is not a whole saved result. Write one with result.save(), or with "
            f"{option('out')}."
        ) from error


def _findings(state: dict[str, Any], source: str) -> Findings:
    draws, test, chains = state["draws"], state["overidentification"], state.get("posterior")
    if draws:
        kinds = {"values": float, "status": str, "on_bound": float}
        draws = Draws(**draws | {name: np.array(draws[name], kind) for name, kind in kinds.items()})
        if draws.stand_ins is not None:  # JSON has null for an infinite loading
            finite = np.array(draws.stand_ins, float)
            values = np.where(np.isnan(draws.values) & np.isfinite(finite), np.inf, draws.values)
            draws = replace(draws, values=values, stand_ins=finite)
    # Release 1 had no other test than Newey's.
    newey, df = state.get("newey", test), state.get("df")
    return Findings(
        constraints=_constraints(state),
        df=None if df is None else np.nan_to_num(np.array(df, float), nan=np.inf, posinf=np.inf),
        condition=state["convergence"]["condition_number"] or 1.0,
        newey=newey and HypothesisTest(**newey),
        intervals="score" if state.get("score_sets") else "wald",
        scores=_scores(state) if state.get("score_sets") else None,
        **{name: state[name] for name in _PLAIN} | _matched(state, source),
        model=state["model"] and model_from_data(state["model"]),
        description=tuple(state["description"]),
        cov=None if state["cov"] is None else np.array(state["cov"], float),
        flat=np.array(state["flat"], float).reshape(-1, len(state["params"])),
        convergence=Convergence(**state["convergence"]),
        overidentification=test and HypothesisTest(**test),
        notices=tuple(Notice(**notice) for notice in state["notices"]),
        draws=draws,
        posterior=chains and {k: np.array(v) for k, v in chains.items()},
    )


def _constraints(state: dict[str, Any]) -> Constraints | None:
    """A saved result does not say whether a polynomial's inequality is what binds, so it may."""
    if not (state["constrained"] and any(n["code"] == "at_bound" for n in state["notices"])):
        return None
    binding = np.array(["[h^" in name for name in state["params"]])
    return Constraints(binding, np.full(len(binding), -np.inf))


def _scores_state(findings: Findings) -> dict[str, Any]:
    if not (findings.is_scored and findings.scores):
        return {"score_sets": None}
    sets = findings.scores.at(USUAL_LEVEL)
    return {"score_sets": (USUAL_LEVEL, sets), "score_curves": findings.scores.curves}


def _scores(state: dict[str, Any]) -> ScoreIntervals:
    level, stored = state["score_sets"]
    sets = {
        name: ScoreSet(tuple(map(_ends, pieces)), np.nan if p_value is None else p_value)
        for name, (pieces, p_value) in stored.items()
    }
    curves = {
        name: Curve(
            np.array(values, float), np.array(z, float), np.array(beyond, float), _ends(reach)
        )
        for name, (values, z, beyond, reach) in state.get("score_curves", {}).items()
    }
    return ScoreIntervals(None, by_level={level: sets}, curves=curves)


def _ends(pair: list[float | None]) -> tuple[float, float]:
    """JSON has null for infinity."""
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
