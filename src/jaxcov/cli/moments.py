"""`jaxcov moments`."""

from jaxcov.cli.options import DataFlags, MomentFlags, ReadingFlags, RegisterFlags
from jaxcov.cli.output import print_json, warn
from jaxcov.errors import notice_records
from jaxcov.files import protect_inputs


def command(
    data: str,
    /,
    *,
    out: str,
    omega: bool = False,
    json: bool = False,
    columns: DataFlags = DataFlags(),
    taken: MomentFlags = MomentFlags(),
    reading: ReadingFlags = ReadingFlags(),
    register: RegisterFlags = RegisterFlags(),
) -> None:
    """Write a panel's moments to a file that may leave a data centre.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        out: The file to write. Nothing in it rests on fewer people than --suppress-below, which
            defaults to a --min-count above 2.
        omega: Include the covariance of the moments, for standard errors outside.
        json: Print one JSON object.
    """
    from jaxcov.api.moments import set_of
    from jaxcov.moments.storage import write_moments
    from jaxcov.moments.suppression import is_for_release, releasable
    from jaxcov.people.origin import input_parts

    protect_inputs(out, input_parts(data))
    panel = register.load(data, columns, reading)
    moments = releasable(set_of(taken.of_panel(panel)), None, omega)
    write_moments(moments, out, with_omega=omega)
    notes = []
    for notice in moments.notices:
        if notice.warning:
            warn(notice.message)
        else:
            notes.append(notice)
    below = moments.suppressed_below
    for_release = is_for_release(moments, omega)
    if json:
        record = {
            "n_moments": len(moments),
            "n_people": moments.n_people,
            "suppressed_below": below,
            "protected": for_release,
            "notes": notice_records(notes),
        }
        print_json(record)
        return

    if for_release:
        promise = f"Nothing in it, and no difference within it, rests on fewer than {below} people."
    else:
        promise = "It is not for release, since it may show single people; see --suppress-below."
    print(f"Wrote {out}: {moments.describe()}. {promise}")
    for note in notes:
        print(note.message)
    if for_release:
        same = f"--suppress-below {below}"
        if omega:
            same += f" --min-count {2 * below}"
        print(f"To get the same moments from the panel, fit it with {same}.")
