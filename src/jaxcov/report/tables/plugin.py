"""The attributes through which the maketables package reads a result."""

import pandas as pd

from jaxcov.inference.derived import rows_table
from jaxcov.inference.findings import Findings
from jaxcov.report.escaping import one_line

# What maketables calls each of our columns.
_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "z": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}
# The title of each statistic, by the key that `model_stats` takes.
_LABELS = {
    "n_people": "People",
    "n_moments": "Moments",
    "objective": "Objective",
    "ll": "Log-likelihood",
    "converged": "Converged",
}


class MaketablesPlugin:
    """Gives a result the attributes that `maketables.ETable` looks for."""

    _findings: Findings

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return rows_table(self._findings)[list(_COLUMNS)].rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return one_line(self._findings.model_name)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in _LABELS if self.__maketables_stat__(key) is not None]

    def __maketables_stat__(self, key: str) -> float | str | None:
        findings = self._findings
        values: dict[str, float | str | None] = {
            "N": findings.moments.n_people,
            "n_people": findings.moments.n_people,
            "n_moments": None if findings.objective is None else len(findings.moments),
            "objective": findings.objective,
            "ll": findings.log_likelihood,
            "converged": "yes" if findings.convergence.converged else "NO",
        }
        return values.get(key)
