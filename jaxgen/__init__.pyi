from . import (
    alleles as alleles,
    covfun as covfun,
    evolution as evolution,
    plot as plot,
    relatives as relatives,
    reml as reml,
)
from .core.errors import InputError as InputError
from .core.progress import show_progress as show_progress
from .io.options import ReadOptions as ReadOptions
from .results.archive import load as load

__version__: str
