"""Differentiable estimation for quantitative and population genetics.

The subjects are `jaxgen.reml`, `jaxgen.relatives`, `jaxgen.covfun`, `jaxgen.alleles` and `jaxgen.evolution`. Each is
imported when it is first used, so `import jaxgen` is instant and changes no setting of JAX. The public names of each
package stand in its `__init__.pyi`.
"""

import lazy_loader

from jaxgen._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
