"""gmmcovearn's output, laid out as Stata users know it."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtr, stdtrit

from jaxcov.inference.uncertainty import parameter_table
from jaxcov.stata.estimation import StataRun

_RULE = "-" * 13 + "+" + "-" * 64


def fit_statistics(run: StataRun) -> dict[str, float]:
    """Work out the statistics of the fit, under their names in Stata's `e()`.

    They are those of a regression with no constant, so the R-squared is uncentred.
    """
    n_moments = len(run.estimate.fitted)
    residual_df = n_moments - len(run.estimate.x)
    residual = run.estimate.objective
    total = float(np.sum(run.ours.moments.values**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.float64(residual) / residual_df if residual_df else np.nan
        return {
            "mss": total - residual,
            "rss": residual,
            "tss": total,
            "r2": 1 - residual / total,
            "r2_a": float(1 - variance * n_moments / total),
            "rmse": float(np.sqrt(variance)),
            "dev": float(n_moments * (1 + np.log(2 * np.pi * residual / n_moments))),
        }


def printout(run: StataRun) -> str:
    """Lay out the model, the iteration log, the analysis of variance and both tables."""
    ours = run.ours
    source = "release 1.0.1" if run.choice.release else "the 2010 paper"
    lines = [
        f"Model {run.choice.modeln} in the numbering of {source} (jaxcov's {ours.model_name}):",
        *(f"  {words}" for words in ours.description),
        *(notice.message for notice in ours.notices if not notice.warning),
        f"(obs = {len(run.estimate.fitted)}; {ours.moments.n_people:,} people)",
        "",
    ]
    for number, objective in enumerate(run.log):
        lines.append(f"Iteration {number}:  residual SS = {_general(objective)}")
    if not ours.convergence.converged:
        lines.append("Convergence not achieved")
    lines += [
        "",
        *_analysis_of_variance(run),
        *_coefficients(_with_student_t(run), "moment", "t", prefix="/"),
        " Coefficients and corrected standard errors, with jaxcov's sandwich beside them",
        *_coefficients(parameter_table(run.corrected), "", "z", sandwich=run.sandwich.std_errors),
    ]
    return "\n".join(lines)


def _general(value: float, width: int = 9) -> str:
    """Write a number in Stata's general format: as many digits as fit, and no leading zero."""
    if not math.isfinite(value):
        return ".".rjust(width)
    n_digits = width - 2  # the sign and the point take a place each
    size = abs(value)
    if value and not 1e-5 <= size < 10**n_digits:
        return f"{value:{width}.2e}"
    whole_digits = len(str(int(size))) if size >= 1 else 0
    text = f"{size:.{n_digits - whole_digits}f}".strip("0").rstrip(".") or "0"
    if value < 0:
        text = f"-{text}"
    return text.rjust(width)


def _analysis_of_variance(run: StataRun) -> list[str]:
    """Lay out the sums of squares, with the statistics of the fit beside them."""
    n_moments = len(run.estimate.fitted)
    model_df = len(run.estimate.x)
    residual_df = n_moments - model_df
    found = fit_statistics(run)

    def row(name: str, squares: float, df: int) -> str:
        mean_square = squares / df if df else math.nan
        return f"{name:>12} | {_general(squares, 11)} {df:5d} {_general(mean_square, 11)}"

    rule = _RULE[:44]
    rows = [
        (rule, "Number of obs", str(n_moments)),
        (row("Model", found["mss"], model_df), "R-squared", f"{found['r2']:.4f}"),
        (row("Residual", found["rss"], residual_df), "Adj R-squared", f"{found['r2_a']:.4f}"),
        (rule, "Root MSE", _general(found["rmse"])),
        (row("Total", found["tss"], n_moments), "Res. dev.", _general(found["dev"])),
    ]
    heading = f"{'Source':>12} | {'SS':>8} {'df':>8} {'MS':>8}"
    return [heading, *(f"{left:<53}{name:<14}={value:>10}" for left, name, value in rows)]


def _with_student_t(run: StataRun) -> pd.DataFrame:
    """Tabulate the least-squares results, with p-values and 95% intervals from Student's t."""
    table = parameter_table(run.least_squares)
    df = len(run.estimate.fitted) - len(run.estimate.x)
    margin = stdtrit(df, 0.975) * table["std_error"]
    return table.assign(
        p_value=2 * stdtr(df, -table["z"].abs()),
        lower=table["estimate"] - margin,
        upper=table["estimate"] + margin,
    )


def _coefficients(
    table: pd.DataFrame,
    title: str,
    statistic: str,
    prefix: str = "",
    sandwich: Float[np.ndarray, " parameters"] | None = None,
) -> list[str]:
    """Lay out a table of coefficients. Any `sandwich` standard errors make a last column."""
    heading = (
        f"{title:>12} | {'Coef.':>10} {'Std. Err.':>11} {statistic:>6} {f'P>|{statistic}|':>8}"
        f"{'[95% Conf. Interval]':>25}"
    )
    if sandwich is not None:
        heading += "    Sandwich"
    lines = []
    for i, (name, row) in enumerate(table.iterrows()):
        label = f"{prefix + str(name):>12}".ljust(13)
        estimate = f"{_general(row.estimate)}  {_general(row.std_error)}"
        test = f"{row.z:8.2f} {row.p_value:7.3f}".replace("nan", "  .")
        interval = f"{_general(row.lower)}   {_general(row.upper)}"
        line = f"{label}|  {estimate} {test}    {interval}"
        if sandwich is not None:
            line += f"   {_general(sandwich[i])}"
        lines.append(line)
    border = "-" * len(heading)
    return [border, heading, _RULE.ljust(len(heading), "-"), *lines, border]
