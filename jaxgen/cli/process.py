"""What the command line sets for its own process: precision, devices, clusters and the compile cache.

JAX reads its settings from the environment on import, so a command that never needs JAX never pays for it.
"""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from jaxgen.cli import repeats, stopping
from jaxgen.core.errors import InputError
from jaxgen.core.progress import show_progress
from jaxgen.io.output import OutputSet

_MOST_DEVICES = 256
_LARGEST_CACHE = 2**30
_CACHE_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def with_set_up(command: click.Command, *, runs_replicates: bool, shares_solves: bool = False) -> click.Command:
    """Return the command with the options that concern the process, and with the set-up that they ask for.

    It also refuses an option that is given twice, and replaces the files of its output options together.
    """
    callback = command.callback
    assert callback is not None

    def set_up_and_run(*, quiet: bool, devices: int | None = None, distributed: bool = False, **values: Any) -> Any:
        if click.get_current_context().find_root().obj:
            _set_up(devices or (_usable_cores() if runs_replicates else 1), devices is not None, distributed)
        with OutputSet() as outputs, show_progress(False) if quiet else contextlib.nullcontext():
            stopping.outputs[:] = [outputs]
            return callback(**values)

    options = [click.Option(["--quiet"], is_flag=True, help="Show no progress.")]
    if runs_replicates or shares_solves:
        work = "replicates" if runs_replicates else "iterative engine's solves"
        options += [
            click.Option(
                ["--devices"],
                type=click.IntRange(1, _MOST_DEVICES),
                metavar="N",
                help=f"CPU devices that share the {work}.  [default: {'one a core' if runs_replicates else 1}]",
            ),
            click.Option(
                ["--distributed"],
                is_flag=True,
                help=f"Share the {work} among the processes of a cluster job. Only the first prints and writes.",
            ),
        ]
    whole = repeats.Command(command.name)
    vars(whole).update(vars(command), params=[*command.params, *options], callback=set_up_and_run)
    return whole


def outputs() -> OutputSet:
    """Return the set to which the command's output files belong."""
    return stopping.outputs[0]


def is_first_process() -> bool:
    """False in the processes of a cluster job that must leave printing and writing to the first."""
    jax = sys.modules.get("jax")
    return jax is None or not jax.distributed.is_initialized() or jax.process_index() == 0


def cache_folder() -> Path | None:
    """Return where this user's compiled programs are kept, or None if the cache is switched off."""
    for variable in ("JAXGEN_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        if (chosen := os.environ.get(variable)) is not None:
            return None if chosen.lower() in ("", "off") else Path(chosen).expanduser()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "jaxgen"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxgen"


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # A container may see many cores and be allowed a few.
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(1, round(int(quota) / int(period))))
    return min(cores, _MOST_DEVICES)


def _set_up(devices: int, devices_chosen: bool, distributed: bool) -> None:
    settings: dict[str, Any] = {"jax_enable_x64": True}
    already_chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if devices_chosen or not already_chosen:
        settings["jax_num_cpu_devices"] = devices
    if (folder := _usable_cache()) is None:
        settings["jax_enable_compilation_cache"] = False
    else:
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
        settings["jax_persistent_cache_min_entry_size_bytes"] = -1
        if os.access(folder, os.W_OK):  # JAX takes a lock in the folder, to drop the entries longest unused.
            settings["jax_compilation_cache_max_size"] = _LARGEST_CACHE
        _absorb_cache_trouble(folder)
    for name, value in settings.items():
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)
        else:
            os.environ[name.upper()] = str(value)
    if distributed:
        _join_cluster()


def _usable_cache() -> Path | None:
    try:
        if (folder := cache_folder()) is None:
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Entries are programs: nobody else may add one.
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.R_OK | os.X_OK) else None


def _entries(folder: Path, program: str = "*") -> list[Path]:
    """List JAX's own files only, since the user may have pointed the cache at a folder that holds others."""
    return [path for path in folder.glob(f"{program}-*-cache") if re.search(r"-[0-9a-f]{64}-cache$", path.name)]


def _absorb_cache_trouble(folder: Path) -> None:
    """JAX compiles afresh when the cache fails, but it warns, and never replaces a damaged entry."""
    show, cleared = warnings.showwarning, set()

    def absorb(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (trouble := _CACHE_TROUBLE.match(str(message))):
            show(message, *args, **kwargs)
        elif trouble[1] == "writing":  # An entry made with no limit on size lacks its time of last use.
            with contextlib.suppress(OSError):
                for entry in _entries(folder):
                    entry.with_name(entry.name.removesuffix("cache") + "atime").touch()
        elif trouble[2] not in cleared:
            cleared.add(trouble[2])
            with contextlib.suppress(OSError):
                for entry in _entries(folder, trouble[2]):
                    entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", message=_CACHE_TROUBLE.pattern)
    warnings.showwarning = absorb


def _join_cluster() -> None:
    import jax

    # The libraries that connect the processes print on standard output, which must hold the result alone.
    sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)
    stated = [os.environ.get(f"JAX_{name}") for name in ("COORDINATOR_ADDRESS", "NUM_PROCESSES", "PROCESS_ID")]
    launchers = {"SLURM_STEP_NODELIST": "slurm", "OMPI_MCA_orte_hnp_uri": "ompi"}
    launcher = next((method for variable, method in launchers.items() if variable in os.environ), None)
    if not all(stated) and launcher is None:
        raise InputError(
            "--distributed needs a job started by Slurm's srun or Open MPI's mpirun, or the environment variables "
            "JAX_COORDINATOR_ADDRESS (host:port), JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        )
    try:
        if all(stated):
            address, count, place = map(str, stated)
            jax.distributed.initialize(address, int(count), int(place), cluster_detection_method="deactivate")
        else:
            jax.distributed.initialize(cluster_detection_method=launcher)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"--distributed could not join the other processes: {error}") from None
    stopping.set_handlers()  # JAX has just taken SIGTERM for itself, and would run on.
