"""`jaxcov profile`."""

from jaxcov.cli.options import DataFlags, ReadingFlags, RegisterFlags
from jaxcov.cli.output import print_json, records
from jaxcov.errors import JaxcovError, announce, notice_records


def command(
    data: str,
    /,
    *,
    net_of: list[str] | None = None,
    step: int = 1,
    suppress_below: int | None = None,
    out: str | None = None,
    first_stage: str | None = None,
    json: bool = False,
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
    register: RegisterFlags = RegisterFlags(),
) -> None:
    """Mean earnings by --experience, and the coefficients of the first stage in --controls.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        net_of: A column in --controls, such as year, whose effect is held at its mean. Repeatable.
        step: Pool this many periods in a row, as a chain does.
        suppress_below: Nothing that is shown rests on fewer people.
        out: A file for the profile: .csv, .tsv, .parquet or .dta.
        first_stage: The same for the coefficients.
        json: Print one JSON object.
    """
    from jaxcov.api.panel import released_notices
    from jaxcov.people.origin import input_parts
    from jaxcov.tables.writing import check_output, write_table

    if out is not None and out == first_stage:
        raise JaxcovError("--out and --first-stage name the same file. Give each its own.")
    files = {"profile": out, "first_stage": first_stage}
    for path in filter(None, files.values()):
        check_output(path, input_parts(data))
    panel = register.load(data, columns, reading)
    notices = panel.notices if suppress_below is None else released_notices(panel, suppress_below)
    announce(notices)
    tables = {}
    if columns.controls or first_stage:
        tables["first_stage"] = panel.first_stage(suppress_below=suppress_below)
    asks_for_profile = columns.experience or out or net_of or step != 1
    if asks_for_profile or not tables:
        tables["profile"] = panel.mean_profile(
            net_of=net_of or (), step=step, suppress_below=suppress_below
        )
    notes = [notice for notice in notices if not notice.warning]
    if json:
        warnings = notice_records(notice for notice in notices if notice.warning)
        record = {name: records(table) for name, table in tables.items()}
        print_json(record | {"warnings": warnings, "notes": notice_records(notes)})
    else:
        shown = (table.to_string(index=False) for table in tables.values())
        print(*shown, *(notice.message for notice in notes), sep="\n\n")
    for name, table in tables.items():
        target = files[name]
        if target:
            write_table(table, target)
