"""How the command line spells the options that messages name."""

import shlex

# Keywords whose flag has another name.
_FLAGS = {"client": "scheduler", "bounds": "bound", "priors": "prior", "where": "if"}


def as_flag(name: str, value: object) -> str:
    """Write a keyword as the user would type it, with its value unless that is None."""
    flag = "--" + _FLAGS.get(name, name).replace("_", "-")
    if value is None or value is True:
        return flag
    if value is False:
        return flag.replace("--", "--no-", 1)
    if isinstance(value, dict):
        return " ".join(as_flag(name, f"{key}={each}") for key, each in value.items())
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    # After a space, a value that starts with a dash would be read as another flag.
    separator = "=" if text.startswith("-") else " "
    return flag + separator + shlex.quote(text)
