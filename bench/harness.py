"""What every benchmark shares: a row of the table, and ways to time a call or a whole process."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"

# A process starts with its parent's peak memory on record, so a small launcher stands between us and the work.
_LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
with open(sys.argv[1], "w") as report:
    print(time.perf_counter() - started, usage.ru_maxrss, os.waitstatus_to_exitcode(status), file=report)
"""


class Row(NamedTuple):
    """One measurement beside its baseline and target. `met` is None where there is no target to judge.

    `behind` marks a baseline that does the same work sooner.
    """

    work: str
    ours: str
    baseline: str
    target: str
    met: bool | None
    behind: bool = False


def best_of(function: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest wall time, in seconds, of several calls. The function must wait for its own result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep the processes that start inside to one core, ours and a peer's alike. Only Linux can."""
    if not hasattr(os, "sched_setaffinity"):
        raise RuntimeError("A comparison core for core needs Linux.")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def run_command(
    args: Sequence[object],
    *,
    cold: bool = False,
    env: Mapping[str, str] | None = None,
    statuses: Collection[int] = (0,),
) -> tuple[float, float, str]:
    """Run `jaxgen ARGS` from start to exit. Return seconds, peak memory in GiB, and standard output.

    With `cold`, the compile cache starts empty. An exit status outside `statuses` is an error.
    """
    with tempfile.TemporaryDirectory() as empty:
        cache = {"JAXGEN_CACHE_DIR": empty} if cold else {}
        return run_python(["-m", "jaxgen", *args], env={**cache, **(env or {})}, statuses=statuses)


def run_python(
    args: Sequence[object], *, env: Mapping[str, str] | None = None, statuses: Collection[int] = (0,)
) -> tuple[float, float, str]:
    """Run `python ARGS`, and return what `run_command` does."""
    with tempfile.NamedTemporaryFile("r") as report:
        command = [sys.executable, "-S", "-c", _LAUNCHER, report.name, sys.executable, *map(str, args)]
        env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **(env or {})}  # An installed package has its bytecode.
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        seconds, peak, status = report.read().split()
    if int(status) not in statuses:
        raise RuntimeError(f"python {' '.join(map(str, args))} ended with status {status}:\n{done.stderr}")
    return float(seconds), int(peak) / (2**30 if sys.platform == "darwin" else 2**20), done.stdout
