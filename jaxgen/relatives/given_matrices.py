"""Relationships that the user gives, as a matrix or as its inverse: which of the two it is, and its checks."""

import os
from dataclasses import dataclass

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.messages import listed
from jaxgen.io.tables import ReadOptions
from jaxgen.relatives.definite import inverse_and_logdet, semidefinite
from jaxgen.relatives.ids import IdIndex
from jaxgen.relatives.inverses import kind_by_numbers, pedigree_of_inverse
from jaxgen.relatives.matrices import LabelledMatrix
from jaxgen.relatives.read.beside import unpacked_name
from jaxgen.relatives.read.kinship.files import Kinship, read_kinship
from jaxgen.relatives.read.kinship.programs import NOT_A_KINSHIP
from jaxgen.relatives.read.kinship.tables import INVERSE_WORD
from jaxgen.relatives.read.markers.genotypes import checked_coding
from jaxgen.relatives.read.sources import IdSource, MatrixSource

DENSE_INVERSE = 500  # Up to this order an inverse is always inverted, and so used exactly as it is written.
_STORED_PRECISION = 1e-6  # of GCTA's and PLINK's files, in which a singular matrix is always a little indefinite
_LARGEST_DIAGONAL = 2.5  # Inbred lines reach 2.
_RELATIONSHIP_ENDINGS = (".grm", ".grm.bin", ".grm.sp", ".rel", ".rel.bin", ".cxx.txt", ".sxx.txt")


@dataclass(frozen=True)
class _Flags:
    """How the user gives this matrix: as the kinship, or by a name."""

    title: str
    plain: str
    inverse: str
    ids: str

    @classmethod
    def of(cls, name: str | None) -> "_Flags":
        if name is None:
            return cls("Kinship", "--kinship", "--inverse-kinship", "--kinship-ids FILE")
        flags = (f"--{flag} {name}=FILE" for flag in ("relationship", "inverse-relationship", "relationship-ids"))
        return cls(f"Relationship {name}", *flags)


def check_kinship_arguments(
    kinship: object, inverse: object, ids: object, markers: object, ploidy: object, coding: object
) -> None:
    """Refuse what is wrong whatever the files hold, before any is read."""
    sources = {"--kinship": kinship, "--inverse-kinship": inverse, "--markers": markers}
    if len(given := [flag for flag, source in sources.items() if source is not None]) > 1:
        raise InputError(f"Give {given[0]} or {given[1]}, not both. A second matrix goes in --relationship NAME=FILE.")
    if ids is not None and kinship is None and inverse is None:
        raise InputError("--kinship-ids lists the rows of a matrix, so it needs --kinship or --inverse-kinship.")
    if markers is None and checked_coding(ploidy, coding) != (None, None):
        raise InputError(f"{'--ploidy' if ploidy else '--marker-coding'} describes genotypes, so it needs --markers.")


def read_relationship(
    source: MatrixSource | LabelledMatrix,
    read: ReadOptions | None = None,
    name: str | None = None,
    *,
    inverse: bool = False,
    ids: IdSource | None = None,
    wanted: np.ndarray | None = None,
    single_step: bool = False,
) -> LabelledMatrix:
    """Read a relationship matrix or its inverse, and repair a matrix that rounding has made slightly indefinite.

    Args:
        source: The matrix. One that is labelled has been checked already.
        read: How to read tables.
        name: Its name in `related(animal, NAME)`; None for the kinship.
        inverse: Whether the user said that it is an inverse. The file itself may say so too.
        ids: The ids of its rows, if it has only their order or their numbers.
        wanted: The ids that the records use.
        single_step: Whether a pedigree will be joined to it, so that it must be dense and need not cover the records.
    """
    if isinstance(source, LabelledMatrix):
        return source
    if callable(source) or callable(getattr(source, "function", None)):
        raise InputError(
            "A relationship can be a function only in `reml.fit` and `reml.likelihood`, as reml.Relationship(function, "
            "start, ids). Elsewhere give a matrix, such as the function's value at its estimates."
        )
    flags = _Flags.of(name)
    kinship = read_kinship(source, read, ids=ids, id_flag=flags.ids, wanted=wanted)
    given, words, warnings = kinship.given, kinship.words, list(kinship.warnings)
    is_inverse = inverse or bool(given.says_inverse)
    if kinship.numbers_as_ids:
        warnings.append(_numbers_as_ids(kinship, None if single_step else wanted, is_inverse, flags))
    parents, order = None, np.arange(given.size)
    found = pedigree_of_inverse(given.values) if is_inverse and not single_step and given.size > DENSE_INVERSE else None
    if found:
        order, pedigree = found
        matrix, parents, diagonal = None, np.stack([pedigree.sire, pedigree.dam]), pedigree.diagonal
    else:
        matrix, cautions = _inverted(kinship, flags) if is_inverse else _checked(kinship, flags, name is None)
        diagonal, warnings = np.diagonal(matrix), warnings + cautions
    if is_inverse:
        words += "; used as an inverse" + f", as {given.says_inverse} says" * (not inverse)
        words += "; it is that of a pedigree, and stays sparse" * (matrix is None)
    words += f"; {given.size:,} individuals"
    notes = (
        given.understood(words) if given.understood else f"Read {given.name}: {words}.",
        f"{flags.title}: {given.size:,} individuals; mean diagonal {diagonal.mean():.3g}.",
    )
    return LabelledMatrix(kinship.ids[order], matrix, notes, tuple(warnings), parents=parents)


def _numbers_as_ids(kinship: Kinship, wanted: np.ndarray | None, is_inverse: bool, flags: _Flags) -> str:
    """Return the warning that row numbers stand for ids, unless the records show that they cannot."""
    name, size, first = kinship.given.name, kinship.given.size, int("0" not in kinship.ids)
    start = f"The rows of {name} are numbered from {first} to {size - 1 + first}"
    remedy = f"list the ids in the order of the rows, and name that file with {flags.ids}."
    if wanted is not None and len(absent := wanted[IdIndex(kinship.ids).find(wanted) < 0]):
        is_hopeless = 2 * len(absent) > len(wanted) and 2 * (len(wanted) - len(absent)) <= size
        if is_inverse or is_hopeless:
            raise InputError(
                f"{start}, but the records have other ids, such as {listed([*absent[:3]])}. So the row numbers cannot "
                f"be taken as ids: {remedy}"
            )
    return (
        f"{start}, and those numbers were taken as the ids. That is right only if each individual's id is the number "
        f"of its row. To be sure, {remedy}"
    )


def _capital(name: str) -> str:
    return name[:1].upper() + name[1:] if name.startswith("the ") else name


def _checked(kinship: Kinship, flags: _Flags, is_genetic: bool) -> tuple[np.ndarray, list[str]]:
    """Check a matrix that is to be used as it stands."""
    given, name = kinship.given, kinship.given.name
    if not given.values.diagonal().any():
        raise InputError(f"{_capital(name)} {NOT_A_KINSHIP}")
    if given.values.min() < 0 and given.size > 2 and pedigree_of_inverse(given.values):
        raise InputError(
            f"{_capital(name)} is exactly the inverse of a pedigree's relationship matrix. Give it with "
            f"{flags.inverse}, not {flags.plain}."
        )
    matrix, repairs = semidefinite(given.dense(), _capital(name), _STORED_PRECISION * (given.labels is None))
    diagonal, kind = np.diagonal(matrix), kind_by_numbers(matrix)
    mean, stem = diagonal.mean(), os.path.basename(name)
    advice = f"It was used as the relationship itself. If it is an inverse, give it with {flags.inverse}."
    if kind == "inverse":
        doubt = f"The entries of {name} are like those of an inverse, with a mean diagonal of {mean:.3g}. {advice}"
    elif kind is None and INVERSE_WORD.search(stem):
        doubt = f"The name of {name} suggests an inverse. {advice}"
    elif abs(diagonal.min() - 0.5) < 1e-3 and mean < 0.7:
        doubt = (
            f"The diagonal of {name} starts at 0.5, as that of coancestries does. The matrix is used as given, so its "
            "variance will be twice the additive variance unless you double it."
        )
    elif is_genetic and not 0.6 < mean < _LARGEST_DIAGONAL:
        doubt = (
            f"The mean diagonal of {name} is {mean:.3g}, where that of additive relationships is from 1 to 2. The "
            f"variance is on the matrix's scale: times {mean:.3g}, it is the variance among these individuals."
        )
        doubt += f" If the matrix is an inverse, give it with {flags.inverse}." * bool(mean > 1)
    elif is_genetic and len(matrix) > 9 and np.allclose(diagonal, 1) and matrix.min() > 0 and matrix.mean() > 0.6:
        doubt = (
            f"{_capital(name)} has 1 on its diagonal and a mean of {matrix.mean():.2f}, as shares of alleles identical "
            f"by state do. The variance is on the matrix's scale: times {1 - matrix.mean():.2f}, it is the variance "
            "among these individuals. For the additive variance, give the genotypes with --markers."
        )
    else:
        return matrix, repairs
    return matrix, [doubt, *repairs]


def _inverted(kinship: Kinship, flags: _Flags) -> tuple[np.ndarray, list[str]]:
    name = kinship.given.name
    check_memory(
        32 * kinship.given.size**2,
        f"inverting {name} as a dense matrix of {kinship.given.size:,} individuals",
        "Only the inverse of a pedigree's A, with inbreeding, stays sparse. For single-step, give --pedigree and "
        "--markers in place of an inverse of H.",
    )
    inverse = kinship.given.dense()
    singular = InputError(
        f"{_capital(name)} is not positive definite, so it is not the inverse of a relationship matrix. If it is a "
        f"generalised inverse, give the matrix itself with {flags.plain}. If it includes genetic groups, give its "
        "pedigree with --pedigree and --groups."
    )
    try:
        matrix = inverse_and_logdet(inverse)[0]
    except InputError:
        raise singular from None
    mean = np.diagonal(matrix).mean()
    if not mean * np.diagonal(inverse).min() < 1e4 and not mean < 50:  # Rounding alone has kept it from singular.
        raise singular
    advice = f"It was used as an inverse. If it is the relationship itself, give it with {flags.plain}"
    if kinship.given.says_inverse:
        advice += f", without {kinship.given.says_inverse}"
    before, after = kind_by_numbers(inverse), kind_by_numbers(matrix)
    if before != after and (before == "relationship" or after == "inverse"):
        return matrix, [f"The entries of {name} are like those of a relationship matrix. {advice}."]
    if unpacked_name(name).lower().endswith(_RELATIONSHIP_ENDINGS):
        return matrix, [f"The ending of {name} is that of a relationship matrix. {advice}."]
    if mean > 2 * _LARGEST_DIAGONAL:
        return matrix, [
            f"Once inverted, {name} has a mean diagonal of {mean:.3g}, far above that of additive relationships. It "
            "may be nearly singular, or written with too few digits."
        ]
    return matrix, []
