"""The formula, the records and the relationships: the arguments of every command that fits a model."""

import functools
import os
import re
from typing import Any

import click

from jaxgen.cli.options.common import Callback, OutputPath, together
from jaxgen.cli.options.pedigrees import PEDIGREE_ARGUMENTS, pedigree_options
from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.io.output import check_output
from jaxgen.relatives.read.beside import files_read

_FILE = click.Path(readable=False)
_Files = str | list[str]
_NAMED = re.compile(r"\s*([^=/\\]*[^=/\\\s])\s*=(.+)")
_MATRIX_FILES = ("kinship", "inverse_kinship", "kinship_ids")
_BY_NAME = {
    "relationship": "relationships",
    "inverse_relationship": "inverse_relationships",
    "relationship_ids": "relationship_ids",
}
_flags = together(
    click.argument("formula"),
    click.option("--data", type=_FILE, metavar="FILE", required=True, help="The records: a table with a header."),
    click.option("--subset", metavar="CONDITION", help="Use only these rows: \"age > 2 and sex == 'F'\"."),
    click.option("--pedigree", type=_FILE, metavar="FILE", help="Individual, sire, dam."),
    click.option(
        "--kinship", type=_FILE, metavar="FILE", help="A square labelled by id; id, id, value; or from GCTA or PLINK."
    ),
    click.option("--inverse-kinship", type=_FILE, metavar="FILE", help="Its inverse instead, such as a .giv or .gin."),
    click.option("--kinship-ids", type=_FILE, metavar="FILE", help="The ids of the rows of either, in order."),
    click.option(
        "--markers",
        type=_FILE,
        multiple=True,
        metavar="FILE",
        help="Ids and genotypes, a VCF, HapMap, or PLINK's files. Repeat it to join chromosomes. "
        "NAME=FILE gives a set of its own, for related(animal, NAME).",
    ),
    click.option("--ploidy", type=int, metavar="N", help="The ploidy of the markers.  [default: that of the calls]"),
    click.option(
        "--marker-coding",
        metavar="NAME",
        help="counts, centred (-1/0/1) or fraction (0 to 1); in a VCF, GT or DS.  [default: found from the file]",
    ),
    click.option(
        "--relationship", multiple=True, metavar="NAME=FILE", help="A matrix for related(animal, NAME). Repeatable."
    ),
    click.option("--inverse-relationship", multiple=True, metavar="NAME=FILE", help="The same, for an inverse."),
    click.option("--relationship-ids", multiple=True, metavar="NAME=FILE", help="The ids of that matrix's rows."),
    pedigree_options,
    click.option(
        "--blend",
        type=float,
        metavar="SHARE",
        help="Single-step (--pedigree with --markers): the pedigree's share of the genomic matrix.  [default: 0.05]",
    ),
    click.option(
        "--tune/--no-tune", default=None, help="Single-step: scale the genomic matrix to the pedigree.  [default: tune]"
    ),
)


def model_options(callback: Callback) -> Callback:
    """The command receives `formula`, `data`, and `relatives`: the keyword arguments given for `read_inputs`."""

    @_flags
    @functools.wraps(callback)
    def with_relatives(*args: Any, markers: tuple[str, ...], **values: Any) -> Any:
        given = {name: values.pop(name) for name in _MATRIX_FILES}
        given["markers"], given["marker_sets"] = _marker_files(markers)
        given |= {name: _by_name(option, values.pop(option)) or None for option, name in _BY_NAME.items()}
        context, read = click.get_current_context(), files_read(given.values())
        for parameter in context.command.params:  # The shared check cannot see these inputs among the arguments.
            if isinstance(parameter.type, OutputPath) and (path := context.params[parameter.name or ""]) is not None:
                check_output(path, read)
        for name in ("pedigree", *PEDIGREE_ARGUMENTS, "ploidy", "marker_coding", "blend", "tune", "subset"):
            given[name] = values.pop(name)
        relatives = {name: value for name, value in given.items() if value is not None}
        return callback(*args, relatives=relatives, **values)

    return with_relatives


def _marker_files(values: tuple[str, ...]) -> tuple[_Files | None, dict[str, _Files] | None]:
    """Return the plain files, and those of each named set. A file that exists is never taken for NAME=FILE."""
    sets: dict[str, list[str]] = {}
    for value in values:
        named = None if os.path.exists(os.path.expanduser(value)) else _NAMED.fullmatch(value)
        sets.setdefault(named[1] if named else "", []).append(named[2] if named else value)
    files: dict[str, _Files] = {name: own[0] if len(own) == 1 else own for name, own in sets.items()}
    return files.pop("", None), files or None


def _by_name(option: str, pairs: tuple[str, ...]) -> dict[str, str]:
    flag = f"--{option.replace('_', '-')}"
    files: dict[str, str] = {}
    for pair in pairs:
        name, _, path = pair.partition("=")
        if not name.strip() or not path:
            raise InputError(f"{flag} takes NAME=FILE, for related(animal, NAME), not {quoted(pair)}.")
        if name.strip() in files:
            raise InputError(f"{flag} {name} is given twice.")
        files[name.strip()] = path
    return files
