"""Options that the allele commands share."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted

MODELS = ("general", "additive", "multiplicative", "dominant", "recessive")
_RANGE = re.compile(r"(\d{1,9})\.\.(\d{1,9})(?::([1-9]\d{0,8}))?", re.A)


def source_options(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--samples` and `--format`."""
    kinds = click.Choice(("table", "sync", "vcf"), case_sensitive=False)
    callback = click.option("--format", type=kinds, help="The kind of file.  [default: found from the file]")(callback)
    return click.option(
        "--samples", metavar="SHEET", help="For a sync file or VCF: a table of sample,replicate,generation[,pool_size]."
    )(callback)


def model_options(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--model` and `--h`."""
    callback = click.option("--h", type=float, help="Fix the dominance: fitnesses 1, 1+hs, 1+s.")(callback)
    kinds = click.Choice(MODELS, case_sensitive=False)
    return click.option("--model", type=kinds, help="The fitness model.  [default: general]")(callback)


def numbers(flag: str, text: str) -> list[float]:
    """Read a list such as `0.2,0.8`, `1/3,2/3` or `0..60:10`."""
    values: list[float] = []
    for item in re.split(r"[,;\s]+", text.strip(" ,;[]()")):
        if span := _RANGE.fullmatch(item):
            from jaxgen.core.limits import check_limit

            check_limit("generations", int(span[2]), source=flag)
            values += range(int(span[1]), int(span[2]) + 1, int(span[3] or 1))
            continue
        above, slash, below = item.partition("/")
        try:
            values.append(float(above) / float(below if slash else 1))
        except (ValueError, ZeroDivisionError):
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise InputError(f"{flag} takes numbers with commas between them, not {quoted(text)}.")
    return values
