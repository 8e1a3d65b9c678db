"""A guard for large symmetric products and Cholesky factors on the host.

OpenBLAS's threaded `syrk`, which serves `a @ a.T`, `potrf` and `potri`, overruns its buffer and kills the process once
a thread's share of the columns is too wide: past an order of about 15,000 on two threads. Its serial form is safe.
"""

from contextlib import AbstractContextManager, nullcontext

SAFE_ORDER = 8192  # on two threads; it grows with the square root of their number


def safe_threads(order: int) -> AbstractContextManager[object]:
    """Return a context in which a symmetric matrix of this order can be formed or factored."""
    if order <= SAFE_ORDER:
        return nullcontext()
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(internal_api="openblas")
    threads = [library["num_threads"] for library in libraries.info()]
    safe = all(count == 1 or order <= SAFE_ORDER * (count / 2) ** 0.5 for count in threads)
    return nullcontext() if safe else libraries.limit(limits=1)
