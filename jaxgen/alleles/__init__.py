"""Selection from allele counts over time: one locus in depth with `fit`, and whole genomes with `scan`."""

from jaxgen.alleles import kernels
from jaxgen.alleles.genome.result import Scan
from jaxgen.alleles.genome.scan import scan
from jaxgen.alleles.locus.bootstrap import Bootstrap, bootstrap
from jaxgen.alleles.locus.comparison import (
    ModelComparison,
    PopulationComparison,
    combine,
    compare_models,
    compare_populations,
)
from jaxgen.alleles.locus.equilibria import equilibria
from jaxgen.alleles.locus.fitting import fit
from jaxgen.alleles.locus.goodness_of_fit import hardy_weinberg
from jaxgen.alleles.locus.power import Design, design
from jaxgen.alleles.locus.profiles import Profile, Surface, profile, surface
from jaxgen.alleles.locus.result import AlleleFit
from jaxgen.alleles.locus.simulation import simulate

__all__ = [
    "AlleleFit",
    "Bootstrap",
    "Design",
    "ModelComparison",
    "PopulationComparison",
    "Profile",
    "Scan",
    "Surface",
    "bootstrap",
    "combine",
    "compare_models",
    "compare_populations",
    "design",
    "equilibria",
    "fit",
    "hardy_weinberg",
    "kernels",
    "profile",
    "scan",
    "simulate",
    "surface",
]
