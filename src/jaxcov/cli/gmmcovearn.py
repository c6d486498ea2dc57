"""`jaxcov gmmcovearn`."""

from dataclasses import asdict
from typing import Annotated

from cyclopts import Parameter

from jaxcov.cli.options import ReadingFlags
from jaxcov.cli.output import NOT_CONVERGED, print_json
from jaxcov.errors import require_choice
from jaxcov.files import protect_inputs, replacing


def command(
    data: str,
    stub: str,
    /,
    *,
    yearn: int,
    modeln: int = 1,
    firstyr: str | None = None,
    cohortn: int = 1,
    cohortvar: str = "cohort",
    firstcohort: str | None = None,
    expvar: str | None = None,
    agevar: str | None = None,
    stvalue: str | None = None,
    newdataname: str | None = None,
    graph: int = 0,
    graph_file: str = "gmmcovearn.png",
    where: Annotated[str | None, Parameter(name="--if")] = None,
    test: list[str] | None = None,
    json: bool = False,
    reading: ReadingFlags = ReadingFlags(),
) -> int:
    """Run Stata's gmmcovearn, with its options, names and output.

    Args:
        data: A wide file.
        stub: The earnings columns' name before the year, as y for y1994.
        yearn: The number of years.
        modeln: 1 to 8.
        firstyr: The first year. The default is the first in the data.
        cohortn: The number of cohorts.
        cohortvar: The column of cohorts.
        firstcohort: The first cohort. The default is the first in the data.
        expvar: The experience stub; selects the model numbers of release 1.0.1.
        agevar: The same, with the model numbers of the 2010 paper. The default is age.
        stvalue: Starting values, with commas between, in gmmcovearn's order.
        newdataname: A .dta or .csv file for the moments.
        graph: 1 draws the variance decomposition.
        graph_file: Where to draw it: .png, .pdf or .svg.
        where: A condition on the columns, such as 'educ > 12'.
        test: A Wald test, such as 'p2 = p3 = 1'. Repeatable.
        json: Print one JSON object.
    """
    require_choice("value of --graph", graph, (0, 1))
    if graph:
        require_choice("kind of graph file", graph_file.rpartition(".")[2], ("png", "pdf", "svg"))
        protect_inputs(graph_file, [data])
    from jaxcov.api.gmmcovearn import gmmcovearn

    result = gmmcovearn(
        data,
        stub,
        yearn=yearn,
        modeln=modeln,
        firstyr=firstyr,
        cohortn=cohortn,
        cohortvar=cohortvar,
        firstcohort=firstcohort,
        expvar=expvar,
        agevar=agevar,
        stvalue=stvalue,
        newdataname=newdataname,
        where=where,
        **asdict(reading),
    )
    tests = [result.test(text) for text in test or ()]
    if json:
        print_json(result.to_dict() | {"tests": [asdict(each) for each in tests]})
    else:
        print(result, *tests, sep="\n")
    if graph:
        with replacing(graph_file) as scratch:
            result.graph().savefig(scratch)
    return 0 if result.converged else NOT_CONVERGED
