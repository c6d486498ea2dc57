"""`load_result`."""

from jaxcov.api.result import Result
from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_path
from jaxcov.report.record import load_findings
from jaxcov.report.stata_file import is_stata


def load_result(path: PathLike) -> Result:
    """The `Result` in the JSON file at `path`, from `Result.save` or a report's result.json.

    It has no people, so what needs them, such as `bootstrap` and `smoothed`, is refused.
    """
    try:
        findings, tables = load_findings(path)
    except JaxcovError as error:
        if is_stata(path) and as_path(path).is_file():
            raise JaxcovError(
                f"{path} is for Stata, and holds only the estimates. To load a result later, save "
                "it as .json too."
            ) from error
        raise
    return Result(findings, tables)
