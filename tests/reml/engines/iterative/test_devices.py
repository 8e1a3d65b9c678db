"""One fit over several devices and processes, and through an interruption."""

import json
import sys

import numpy as np
import pytest

from bench.recipes import as_files, herd_book
from jaxgen import reml
from jaxgen.reml.estimation import checkpoint, search
from tests.cli import run, run_python
from tests.runner.test_processes import run_pair

pytestmark = pytest.mark.slow
FORMULA, MAIN = "y1 ~ C(herd_year) + genetic(animal)", "from jaxgen.cli.main import main; main()"
RECORDS, PEDIGREE, _ = herd_book(2500, 0.3, 0.7)


@pytest.fixture
def args(tmp_path):
    return ["reml", FORMULA, *as_files(tmp_path, data=RECORDS, pedigree=PEDIGREE), "--engine", "iterative", "--json"]


def assert_as_on_one_device(printed, args):
    ours, alone = json.loads(printed), json.loads(run(args)[1])
    assert (ours["converged"], ours["monte_carlo"]["probes"]) == (True, alone["monte_carlo"]["probes"])
    assert ours["loglik"] == pytest.approx(alone["loglik"], abs=1e-6)
    for name, part in alone["components"].items():
        np.testing.assert_allclose(ours["components"][name]["covariance"], part["covariance"], rtol=1e-6)
        np.testing.assert_allclose(ours["components"][name]["se"], part["se"], rtol=1e-6)


def test_three_devices_give_the_fit_of_one(args):
    code = f"""
from jaxgen.reml.engines.iterative.engine import Iterative
each = Iterative._each_chunk
def watched(self, *rest):
    assert self.mesh.size == 3
    return each(self, *rest)
Iterative._each_chunk = watched
{MAIN}"""
    status, out, err = run_python(code, *args, "--devices", 3, env={"JAX_PLATFORMS": "cpu"})
    assert status == 0, err
    assert_as_on_one_device(out, args)


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_two_processes_give_the_fit_of_one_and_save_it_once(args, tmp_path):
    first, second = run_pair(MAIN, *args, "--distributed", "--out", tmp_path / "fit.jaxgen")
    assert second == ""
    assert_as_on_one_device(first, args)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "fit.jaxgen", "pedigree.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_processes_with_other_seeds_are_refused(args):
    code = """
import os, sys
sys.argv += ["--seed", os.environ["JAX_PROCESS_ID"]]
from jaxgen.cli import main
try:
    main.main()
except SystemExit as stop:
    assert stop.code == 2
"""
    assert run_pair(code, *args, "--distributed") == ["", ""]


def test_an_interrupted_fit_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    options = {"formula": FORMULA, "data": RECORDS, "pedigree": PEDIGREE, "engine": "iterative"}
    whole, evaluate, calls = reml.fit(**options), search.evaluate_at, iter(range(3))

    def until_the_fourth(*arguments):
        if next(calls, None) is None:
            raise RuntimeError("the machine was lost")
        return evaluate(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0)
        patch.setattr(search, "evaluate_at", until_the_fourth)
        with pytest.raises(RuntimeError, match="lost"):
            reml.fit(**options, checkpoint=tmp_path / "latest.toml")
    resumed, part = reml.fit(**options, start=tmp_path / "latest.toml"), whole.components["genetic(animal)"]
    assert resumed.evaluations < whole.evaluations
    assert abs(resumed.covariances["genetic(animal)"] - part.covariance) < 0.1 * part.se
