"""The pure functions of arrays behind `jaxgen.alleles`, for `jit`, `grad` and `vmap`. They need float64."""

from jaxgen.alleles.maths.drift_filter import drift_fit, drift_loglik, effective_counts
from jaxgen.alleles.maths.likelihood import fitness_matrix, information, loglik
from jaxgen.alleles.maths.recursion import frequency_path, sample_counts, wright_fisher

__all__ = [
    "drift_fit",
    "drift_loglik",
    "effective_counts",
    "fitness_matrix",
    "frequency_path",
    "information",
    "loglik",
    "sample_counts",
    "wright_fisher",
]
