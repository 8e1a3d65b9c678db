"""A block of sites, as every reader of allele counts hands them on."""

from dataclasses import dataclass

import numpy as np

from jaxgen.alleles.read.samples import Samples

LARGEST_COUNT = 999_999_999


@dataclass(frozen=True, eq=False)
class Sites:
    """Counts of up to `a` alleles at `n` sites. A missing sample has no counts at all.

    Attributes:
        loci: (n,) names.
        alleles: (n, a) labels, in alphabetical order at each site and then padded with "".
        counts: (n, samples, a).
        faults: (n,) the file's own reason to skip a site, or "". None if there are none.
        sequences: The labels are DNA, so alleles of different lengths make an indel.
    """

    loci: np.ndarray
    alleles: np.ndarray
    counts: np.ndarray
    samples: Samples
    faults: np.ndarray | None = None
    sequences: bool = False
