"""The pure functions of arrays behind `jaxgen.alleles`, for `jit`, `grad` and `vmap`. They need float64."""

from jaxgen.alleles.maths.drift_filter import (
    drift_fit as drift_fit,
    drift_loglik as drift_loglik,
    effective_counts as effective_counts,
)
from jaxgen.alleles.maths.likelihood import (
    fitness_matrix as fitness_matrix,
    information as information,
    loglik as loglik,
)
from jaxgen.alleles.maths.recursion import (
    frequency_path as frequency_path,
    sample_counts as sample_counts,
    wright_fisher as wright_fisher,
)

__all__ = [name for name in dir() if not name.startswith("_")]
