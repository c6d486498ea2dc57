"""A fit as a Stata dataset: a row for each parameter, with its covariances beside it."""

import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcov.files import PathLike, as_path
from jaxcov.inference.findings import Findings
from jaxcov.inference.uncertainty import covariance, parameter_table
from jaxcov.report.escaping import one_line
from jaxcov.tables.writing import write_stata

# Stata's limits on the lengths of names and of labels.
_LONGEST_NAME = 32
_LONGEST_LABEL = 80
_LABELS = {
    "parameter": "Parameter, as jaxcov names it",
    "name": "The same as a Stata name, for mkmat's rownames()",
    "lower": "Lower end of the 95% interval",
    "upper": "Upper end of the 95% interval",
    "note": "Why there is no standard error, or an odd interval",
    "converged": "1 if the fit converged",
    "n_people": "People in the sample",
}


def is_stata(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".dta"


def stata_bytes(findings: Findings) -> bytes:
    """The content of a .dta file.

    It has the columns of `Result.tidy`, and `cov1`, `cov2`, ... in the order of the rows.
    """
    table = parameter_table(findings).reset_index()
    table.insert(1, "name", stata_names(table["parameter"]))
    table["converged"] = np.int8(findings.convergence.converged)
    n_people = findings.moments.n_people
    table["n_people"] = float(n_people) if n_people else np.nan

    cov_labels = {
        f"cov{number}": _label(f"Covariance with {name}")
        for number, name in enumerate(table["parameter"], start=1)
    }
    table = table.join(pd.DataFrame(covariance(findings), columns=list(cov_labels)))
    numbers = table.select_dtypes(float).columns
    table[numbers] = table[numbers].where(np.isfinite(table[numbers]))  # Stata has no infinity

    title = _label(f"jaxcov: {findings.model_name} by {findings.method}")
    file = io.BytesIO()
    write_stata(table, file, data_label=title, variable_labels=_LABELS | cov_labels)
    return file.getvalue()


def stata_names(parameters: Iterable[str]) -> list[str]:
    """Names that Stata allows: `p[1981]` becomes `p_1981`. Any that would clash get a number."""
    names: list[str] = []
    for parameter in parameters:
        stem = "_".join(re.findall("[A-Za-z0-9]+", parameter))
        if not stem[:1].isalpha():
            stem = f"b_{stem}"
        name = stem[:_LONGEST_NAME]
        number = 1
        while name in names:
            number += 1
            suffix = f"_{number}"
            name = stem[: _LONGEST_NAME - len(suffix)] + suffix
        names.append(name)
    return names


def _label(text: str) -> str:
    """Shorten a label to fit. It is cut by bytes, which are never fewer than its characters."""
    encoded = one_line(text).encode("utf-8", "backslashreplace")
    return encoded[:_LONGEST_LABEL].decode("utf-8", "ignore")
