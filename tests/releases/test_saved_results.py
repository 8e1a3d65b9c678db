"""The files in `saved/` were written by released versions. Every later version must open them, whole."""

import dataclasses
import importlib
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxgen
from jaxgen.results.base import Result
from jaxgen.results.registry import CLASSES, class_of, kind_of
from tests.cli import run

FILES = sorted(Path(__file__).with_name("saved").glob("*.jaxgen"))


def assert_contains(now, then, where=""):
    """Keys may be added; none may go or change its value."""
    if isinstance(then, dict):
        for key in then.keys() - {"version", "format"}:
            assert key in now, f"{where}/{key}"
            assert_contains(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list):
        for place, (item_now, item_then) in enumerate(zip(now, then, strict=True)):
            assert_contains(item_now, item_then, f"{where}/{place}")
    else:
        assert now == (pytest.approx(then, rel=1e-7, abs=1e-9) if isinstance(then, float) else then), where


def classes_in(value):
    if dataclasses.is_dataclass(value):
        return {type(value)} | classes_in([getattr(value, field.name) for field in dataclasses.fields(value)])
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return set().union(*map(classes_in, items))


def result_classes():
    for module in pkgutil.walk_packages(jaxgen.__path__, "jaxgen."):
        if module.name.split(".")[1] not in ("__main__", "plot", "cli"):
            importlib.import_module(module.name)
    return {cls for cls in Result.__subclasses__() if cls.__module__.startswith("jaxgen.")}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_file_opens_and_says_what_it_said(path, tmp_path):
    status, out, _ = run(["show", path, "--json"])
    assert status == 0
    assert_contains(json.loads(out), json.loads(path.with_suffix(".json").read_text()))
    result = jaxgen.load(path)
    result.save(tmp_path / "again")
    assert repr(jaxgen.load(tmp_path / "again")) == repr(result) and "<p" in result._repr_html_()


def test_every_kind_of_result_has_a_released_file():
    found = classes_in([jaxgen.load(path) for path in FILES])
    assert result_classes() - found == set(), "add recipes to tests/releases/make_saved.py, and run it"


def test_every_kind_names_a_class_of_its_own():
    assert [kind_of(class_of(kind)) for kind in CLASSES] == list(CLASSES)


def test_a_released_fit_still_predicts():
    folder = FILES[0].parent
    status, out, _ = run(["predict", folder / "reml.jaxgen", "--json"])
    assert status == 0
    then = json.loads((folder / "predict.json").read_text())
    assert json.loads(out)["mean_reliability"] == pytest.approx(then["mean_reliability"], rel=1e-5)


def test_a_released_checkpoint_resumes(tmp_path):
    folder = FILES[0].parent
    shutil.copytree(folder / "bootstrap.checkpoint", tmp_path / "run")
    fit = jaxgen.load(folder / "reml.jaxgen")
    resumed = jaxgen.reml.bootstrap(fit, 50, engine="dense", checkpoint=tmp_path / "run")
    assert sorted(path.name for path in (tmp_path / "run").glob("*.npz")) == ["0-40.npz", "40-50.npz"]
    for name, stack in jaxgen.reml.bootstrap(fit, 50, engine="dense").covariances.items():
        np.testing.assert_allclose(resumed.covariances[name], stack, rtol=1e-5, atol=1e-6)
