"""The `jaxgen` command: finds a subcommand, runs it, and turns what goes wrong into a message and an exit status."""

import contextlib
import gc
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

import click

from jaxgen._version import __version__
from jaxgen.cli.group import LazyGroup
from jaxgen.cli.options.common import say
from jaxgen.core.errors import InputError

# Command -> its module in `commands`, and its line in the help.
COMMANDS = {
    "demo": ("reml.demo", "Run the main job on a built-in example; no files needed."),
    "pedigree": ("pedigree", "Check and summarise a pedigree, with inbreeding."),
    "simulate": ("reml.simulate", "Simulate a pedigree and records from stated covariances."),
    "reml": ("reml.reml", "Estimate genetic covariances and heritabilities."),
    "rank": ("reml.rank", "Fit genetic ranks in turn and compare them."),
    "compare": ("reml.compare", "Compare saved fits by likelihood ratio and AIC."),
    "show": ("show", "Print a saved result of any kind."),
    "predict": ("reml.predict", "Write breeding values with their reliabilities."),
    "bootstrap": ("reml.bootstrap", "Get intervals for a fit by parametric bootstrap."),
    "columns": ("reml.columns", "Fit one model to each of many columns."),
    "profile": ("reml.profile", "Get an interval from the profile likelihood."),
    "influence": ("reml.influence", "Find the records that move the estimates most."),
    "covfun": ("covfun", "Fit a covariance function to a matrix by age."),
    "curves": ("reml.curves", "Report a random-regression fit by age."),
    "alleles": ("alleles.alleles", "Estimate fitnesses from allele counts over time."),
    "scan": ("alleles.scan", "Scan many loci for selection, allowing for drift."),
    "trajectory": ("evolution.trajectory", "Predict evolution under selection, with its uncertainty."),
    "design": ("design", "Find the precision and power of a planned experiment."),
    "plot": ("plot", "Draw a saved result."),
}

BAD_INPUT, INTERNAL_ERROR, INTERRUPTED, OUTPUT_CLOSED = 2, 70, 130, 141


@click.group(
    "jaxgen",
    cls=LazyGroup,
    modules=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 ran but did not converge; 2 bad input. 'jaxgen COMMAND --help' gives the options.",
)
@click.version_option(__version__, prog_name="jaxgen", message="%(prog)s %(version)s")
def cli() -> None:
    """Estimation for quantitative and population genetics."""


def run(args: Sequence[str], *, owns_process: bool = False) -> int:
    """Run a command line and return its exit status. Devices and the compile cache are set only if `owns_process`."""
    try:
        status = cli.main(list(args) or ["--help"], "jaxgen", standalone_mode=False, obj=owns_process)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except InputError as error:
        say(f"Error: {error}")
    except click.ClickException as error:
        error.show()
    except (click.Abort, KeyboardInterrupt) as stop:
        notes = getattr(stop.__cause__ or stop, "__notes__", [])
        say(" ".join(["Interrupted. Files from earlier runs are intact.", *notes]))
        return INTERRUPTED
    except BrokenPipeError:
        return OUTPUT_CLOSED
    except OSError as error:
        say(f"Error: {error.filename or 'Cannot write the output'}: {(error.strerror or str(error)).lower()}.")
    except Exception as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        say("Error: ran out of memory. Try a lower rank, fewer traits or devices, or another --engine.")
    return BAD_INPUT


def main() -> NoReturn:
    """Run the program."""
    gc.set_threshold(100_000, 20, 100)  # Importing and tracing make many objects and little garbage.
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = run(sys.argv[1:], owns_process=True)
    except KeyboardInterrupt:  # It came while another message was being printed.
        status = INTERRUPTED
    except Exception:
        traceback.print_exc()
        say("This is a fault in jaxgen. Please report it, with the lines above.")
        status = INTERNAL_ERROR  # Python's own status, 1, would say that a fit did not converge.
    try:
        sys.stdout.flush()
    except OSError:
        os._exit(status or OUTPUT_CLOSED)
    if status == INTERRUPTED:
        os._exit(status)  # An ordinary exit would wait for the computation under way.
    gc.freeze()  # Spares the last collection of everything that JAX made.
    sys.exit(status)
