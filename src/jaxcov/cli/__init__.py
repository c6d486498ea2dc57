"""The `jaxcov` command. Each subcommand loads on use, and imports JAX only when it runs."""

import atexit
import gc
import shlex
import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from jaxcov.cli.folder import typed
from jaxcov.cli.output import forgiving_stderr, forgiving_stdout, show_warning
from jaxcov.cli.spelling import as_flag
from jaxcov.errors import JaxcovError, JaxcovWarning, MissingOptions, spelling_options
from jaxcov.version import __version__

BAD_INPUT = 2  # the exit status

_COMMANDS = {
    "fit": "Fit a model to a panel, or to moments from a file.",
    "describe": "Facts that need no model: inequality, the shape of changes, mobility.",
    "moments": "Write a panel's moments to a file that may leave a data centre.",
    "release": "Write a folder of facts, moments and a fit for an output checker.",
    "prepare": "Select an estimation sample from a raw file, by a recipe.",
    "gmmcovearn": "Run Stata's gmmcovearn, with its options, names and output.",
    "simulate": "Simulate a panel from a model.",
    "montecarlo": "Simulate and fit many times, to measure bias and coverage.",
    "profile": "Mean earnings by experience, and the first stage's coefficients.",
    "chain": "Turn a saved fit into a Markov chain, for a macro model.",
    "models": "List the preset models.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's, and return its exit status."""
    if arguments is None:
        # Python would spend most of a second on garbage that the process's end frees anyway.
        atexit.register(gc.freeze)
    typed.set(sys.argv[1:] if arguments is None else arguments)
    app = App(
        name="jaxcov",
        help="Estimate earnings processes from panel data.",
        version=__version__,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for name, summary in _COMMANDS.items():
        app.command(f"jaxcov.cli.{name}:command", name=name, help=summary)
    with forgiving_stderr():
        try:
            with forgiving_stdout(), warnings.catch_warnings(), spelling_options(as_flag):
                warnings.simplefilter("always", JaxcovWarning)
                warnings.showwarning = show_warning
                status = app(arguments, exit_on_error=False, print_error=False)
                return 0 if status is None else status
        except CycloptsError as error:
            print(f"Error: {error} See --help.", file=sys.stderr)
        except MissingOptions as error:
            command = " ".join([shlex.join(["jaxcov", *typed.get()]), *error.to_try])
            print(f"Error: {error.cause}\nCheck these guesses, and try:", file=sys.stderr)
            print(f"    {command}", file=sys.stderr)
        except JaxcovError as error:
            print(f"Error: {error}", file=sys.stderr)
    return BAD_INPUT
