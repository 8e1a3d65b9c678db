"""Options that the allele commands share."""

import math
import re

import click

from jaxgen.cli.options.common import together
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.messages import quoted

_FORMATS = click.Choice(("table", "sync", "vcf"), case_sensitive=False)
_MODELS = click.Choice(("general", "additive", "multiplicative", "dominant", "recessive"), case_sensitive=False)
_RANGE = re.compile(r"(\d{1,9})\.\.(\d{1,9})(?::([1-9]\d{0,8}))?", re.A)
source_options = together(
    click.option(
        "--samples", metavar="SHEET", help="For a sync file or VCF: a table of sample,replicate,generation[,pool_size]."
    ),
    click.option("--format", type=_FORMATS, help="The kind of file.  [default: found from the file]"),
)
model_options = together(
    click.option("--model", type=_MODELS, help="The fitness model.  [default: general]"),
    click.option("--h", type=float, help="Fix the dominance: fitnesses 1, 1+hs, 1+s."),
)


def numbers(flag: str, text: str) -> list[float]:
    """Read a list such as `0.2,0.8`, `1/3,2/3` or `0..60:10`."""
    values: list[float] = []
    for item in re.split(r"[,;\s]+", text.strip(" ,;[]()")):
        if span := _RANGE.fullmatch(item):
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
