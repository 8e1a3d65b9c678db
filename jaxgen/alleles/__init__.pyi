from . import kernels as kernels
from .genome.result import Scan as Scan
from .genome.scan import scan as scan
from .locus.bootstrap import Bootstrap as Bootstrap, bootstrap as bootstrap
from .locus.comparison import (
    ModelComparison as ModelComparison,
    PopulationComparison as PopulationComparison,
    combine as combine,
    compare_models as compare_models,
    compare_populations as compare_populations,
)
from .locus.fitting import fit as fit
from .locus.goodness_of_fit import hardy_weinberg as hardy_weinberg
from .locus.power import Design as Design, design as design
from .locus.profiles import Profile as Profile, Surface as Surface, profile as profile, surface as surface
from .locus.result import AlleleFit as AlleleFit
from .locus.simulation import simulate as simulate
from .locus.stability import equilibria as equilibria
