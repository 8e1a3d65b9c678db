import ctypes
import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

# Threaded BLAS is many times slower on small matrices when test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiles dominate the tests, and the older emitters take 40% less. An unknown flag is fatal, hence the version.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import psutil
import pytest

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
WORKER_MEMORY = 1.25 * 2**30


@pytest.fixture(scope="session")
def shared():
    """Return a function from a path below the public data sets to that file; it skips where they are absent."""

    def find(relative):
        if not (SHARED / relative).exists():
            pytest.skip(f"the public data set {relative} is not in ../shared/data")
        return SHARED / relative

    return find


@pytest.fixture(scope="session", autouse=True)
def share_compiles(tmp_path_factory):
    """Keep compiled programs on disk for the whole run, so that workers share them and memory can let them go."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    os.environ["JAXGEN_CACHE_DIR"] = str(folder / "compiled-by-commands")


@pytest.fixture(autouse=True)
def bound_memory():
    """Compiled programs pile up in a worker, by gigabytes in a run."""
    yield
    if psutil.Process().memory_info().rss > WORKER_MEMORY:
        jax.clear_caches()
        gc.collect()
        if sys.platform == "linux":  # glibc keeps freed memory until it is asked for it.
            getattr(ctypes.CDLL(None), "malloc_trim", lambda pad: 0)(0)


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and parallel workers must agree on the names of the tests."""
    return argname if isinstance(val, bytes) else None
