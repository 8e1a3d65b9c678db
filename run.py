"""Run jaxgen from a clone. It needs only Python 3.11 or later, and does its own set-up in `.venv`.

python3 run.py demo     any jaxgen command, with its arguments
python3 run.py test     the tests; --all adds the long ones, and further arguments go to pytest
python3 run.py lint     ruff on everything; mypy and the import contracts on the package
python3 run.py bench    the benchmarks; see `python3 run.py bench --help`
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = str(ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
MOST_TEST_WORKERS = 4


def install(extras: str) -> None:
    """Install the package with these extras, unless that was done since `pyproject.toml` last changed."""
    stamp = ENVIRONMENT / f"installed-{extras}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {ENVIRONMENT}; this takes a minute or two, once.", file=sys.stderr, flush=True)
    if not Path(PYTHON).exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".[{extras}]"]
    if subprocess.run(pip, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; pip's reason is above.")
    stamp.write_text(wanted)


def module(*arguments: str, folder: Path | None = ROOT) -> int:
    return subprocess.run([PYTHON, "-m", *arguments], cwd=folder).returncode


def main(task: str = "--help", *arguments: str) -> int:
    if task == "test":
        install("test")
        workers = str(min(os.cpu_count() or 1, MOST_TEST_WORKERS))
        chosen = [] if "--all" in arguments else ["-m", "not slow"]
        chosen += [argument for argument in arguments if argument != "--all"]
        return module("pytest", "-q", "--numprocesses", workers, "--dist", "loadfile", *chosen)
    if task == "lint":
        install("lint,test")
        style = [module("ruff", "check", "."), module("ruff", "format", "--check", "."), module("mypy", "jaxgen")]
        layers = subprocess.run([Path(PYTHON).with_name("lint-imports"), "--no-cache"], cwd=ROOT).returncode
        return int(any([*style, layers]))
    install("plot,excel,plink")
    return module("bench", *arguments) if task == "bench" else module("jaxgen", task, *arguments, folder=None)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxgen needs Python 3.11 or later.")
    sys.exit(main(*sys.argv[1:]))
