import json
import os
import sys
import types
from pathlib import Path

import click
import pytest

from jaxgen.cli import main
from jaxgen.cli.commands.design import EXPERIMENTS
from jaxgen.cli.options.common import finish, output_options
from jaxgen.cli.options.reading import read_options
from jaxgen.core.errors import InputError
from jaxgen.results.archive import load
from tests.cli import run, run_python
from tests.results.example import example


@pytest.fixture
def trial(monkeypatch):
    """Add a command `trial DATA`, built like the real ones, whose work the test supplies."""
    state = types.SimpleNamespace(work=example, read=None)

    @click.command()
    @click.argument("data", required=False)
    @read_options
    @output_options
    def command(data, read, as_json, out):
        state.read = read
        finish(state.work(), as_json, out)

    monkeypatch.setitem(main.COMMANDS, "trial", ("trial", ""))
    monkeypatch.setitem(sys.modules, "jaxgen.cli.commands.trial", types.SimpleNamespace(command=command))
    yield state
    main.cli.commands.pop("trial", None)


def test_no_help_page_imports_jax_or_pandas():
    code = """
import sys
from jaxgen.cli.main import run
for words in sys.argv[1:]:
    assert run([*words.split(), "--help"]) == 0
    assert not {"jax", "pandas", "scipy"} & set(sys.modules), words
"""
    pages = ["", *main.COMMANDS, *(f"design {name}" for name in EXPERIMENTS)]
    status, out, err = run_python(code, *pages)
    assert (status, err) == (0, "")
    assert out.count("Usage: jaxgen") == len(pages)


@pytest.mark.parametrize("call", ["main()", "runpy.run_module('jaxgen', run_name='__main__')"])
def test_a_program_that_runs_the_command_keeps_its_own_ending(call):
    code = f"import runpy; from jaxgen.cli.main import main\ntry: {call}\nexcept SystemExit as end: print(end.code)"
    assert run_python(code, "--no-such-flag")[:2] == (0, "2\n")


def test_every_command_module_is_listed():
    folder = Path(main.__file__).with_name("commands")
    found = {path.relative_to(folder).with_suffix("").parts for path in folder.rglob("[!_]*.py")}
    assert set(map(".".join, found)) == {module for module, _ in (*main.COMMANDS.values(), *EXPERIMENTS.values())}


def test_json_stands_alone_on_standard_output(trial, tmp_path):
    status, out, err = run(["trial", "--json", "--out", tmp_path / "fit"])
    assert (status, err) == (0, "Warning: Take care.\n")
    assert json.loads(out) == example().to_dict()
    assert run(["show", tmp_path / "fit", "--json"])[1] == out
    assert run(["show", tmp_path / "fit"])[1] == run(["trial"])[1]


def test_a_fit_that_did_not_converge_is_printed_and_saved_with_status_1(trial, tmp_path):
    trial.work = lambda: example(converged=False)
    status, out, _ = run(["trial", "--out", tmp_path / "fit"])
    assert status == 1 and "Estimates" in out and not load(tmp_path / "fit").converged


def test_a_bad_output_path_is_found_before_the_work(trial, tmp_path):
    (data := tmp_path / "records.csv").write_text("id,y\n")
    for out, message in ((data, "an input of this run"), (tmp_path / "absent" / "fit", "no folder")):
        status, _, err = run(["trial", data, "--out", out])
        assert status == 2 and message in err and trial.read is None


def test_two_outputs_cannot_share_a_file(tmp_path):
    status, _, err = run(["scan", "counts.csv", "--out", tmp_path / "scan", "--save", tmp_path / "scan"])
    assert status == 2 and "both name" in err


def test_a_result_that_cannot_be_saved_is_still_printed(trial, tmp_path):
    (folder := tmp_path / "gone").mkdir()
    trial.work = lambda: folder.rmdir() or example()
    status, out, err = run(["trial", "--out", folder / "fit"])
    assert status == 2 and "Estimates" in out and "Cannot write" in err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("No id \x1b[2J."), 2, "Error: No id \\x1b[2J."),
        (MemoryError(), 2, "ran out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted. Files from earlier runs are intact. Go on."),
    ],
)
def test_trouble_ends_in_one_plain_message(error, status, message, trial):
    def work():
        error.add_note("Go on.")
        raise error

    trial.work = work
    found, out, err = run(["trial"])
    assert (found, out) == (status, "") and message in err and len(err.strip().splitlines()) == 1


def test_flags_for_reading_reach_the_command(trial):
    run(["trial", "--na", "-9", "--na=-99,dead", "--separator", "tab", "--decimal", ","])
    assert (trial.read.na, trial.read.separator, trial.read.decimal) == (("-9", "-99", "dead"), "\t", ",")


def test_a_slip_in_a_command_suggests_the_right_one():
    status, _, err = run(["boostrap"])
    assert status == 2 and "Did you mean 'bootstrap'" in err


def test_only_commands_that_run_replicates_take_devices():
    assert "--devices" in run(["design", "halfsib", "--help"])[1] and "--devices" not in run(["show", "--help"])[1]


def test_a_damaged_or_unusable_compile_cache_costs_only_time(tmp_path):
    code = """
from jaxgen.cli import process
process._set_up(devices=3, devices_chosen=True, distributed=False)
import jax
print(jax.jit(lambda x: x / 3)(1.0), jax.device_count("cpu"))
"""
    cache, right = tmp_path / "cache", (0, f"{1 / 3} 3\n", "")
    assert run_python(code, env={"JAXGEN_CACHE_DIR": cache}) == right
    entries = list(cache.glob("*-cache"))
    assert entries, "even a small program is kept"
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert run_python(code, env={"JAXGEN_CACHE_DIR": cache}) == right
    assert all(entry.read_bytes() != b"damaged" for entry in cache.glob("*-cache"))
    (tmp_path / "file").touch()
    assert run_python(code, env={"JAXGEN_CACHE_DIR": tmp_path / "file" / "cache"}) == right
    cache.chmod(0o500)
    assert run_python(code.replace("x / 3", "x / 3 + 0 * x"), env={"JAXGEN_CACHE_DIR": cache}) == right
    os.chmod(cache, 0o700)


def test_the_compile_cache_keeps_to_its_limit_and_takes_over_an_earlier_one(tmp_path):
    code = """
import sys
from jaxgen.cli import process
process._LARGEST_CACHE = 12_000
process._set_up(devices=1, devices_chosen=False, distributed=False)
import jax, numpy
for size in range(1, 21):
    jax.jit(lambda x: x / 3)(numpy.ones(size))
"""
    (earlier := tmp_path / f"jit_old-{'0' * 64}-cache").write_bytes(bytes(5000))
    (own := tmp_path / "notes.txt").write_bytes(bytes(20_000))
    assert run_python(code, env={"JAXGEN_CACHE_DIR": tmp_path}) == (0, "", "")
    sizes = [entry.stat().st_size for entry in tmp_path.glob("*-cache")]
    assert 1 < len(sizes) < 20 and sum(sizes) <= 12_000 and own.exists() and not earlier.exists()
