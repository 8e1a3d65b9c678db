"""What may be given as a kinship, its ids, or markers. A signature can name these without importing their readers."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from jaxgen.io.tables import Source

IdSource: TypeAlias = Source | Iterable[object]
MarkerSource: TypeAlias = Source | Sequence[Source]
Matrix: TypeAlias = np.ndarray | sp.sparray | sp.spmatrix
MatrixSource: TypeAlias = Source | Matrix | tuple[IdSource, Matrix]
