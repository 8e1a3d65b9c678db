"""Names for the types that signatures share."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:  # `jaxgen --help` imports this module, and must not wait for JAX.
    import jax
    import numpy as np

FilePath: TypeAlias = str | os.PathLike[str]
AnyArray = TypeVar("AnyArray", "np.ndarray", "jax.Array")  # NumPy in gives NumPy out, and JAX gives JAX
PyTree: TypeAlias = Any  # arrays nested in tuples, dicts or registered classes; no static type describes it
Leaf: TypeAlias = Any  # one array of such a tree: NumPy's on the host, and traced inside a kernel
