"""Choosing a picture, its labels, and the command."""

import dataclasses
import errno
import io
import shutil
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

from jaxgen import InputError
from jaxgen.plot import kinds, plot
from tests.cli import run
from tests.plot.saved import FOLDER, drawn, saved

FIT = FOLDER / "reml.jaxgen"


def test_kinds_follow_the_model():
    assert kinds(saved("reml_single_step")) == ("variances", "heritability", "residuals", "residual-qq")
    assert "eigenfunctions" in kinds(saved("reml_random_regression"))


@pytest.mark.parametrize(
    ("name", "kind", "options", "message"),
    [
        ("scan", "volcano", {}, "no picture 'volcano'. Its kinds are: manhattan, qq"),
        ("reml", "eigenfunctions", {}, "needs a random term with a basis"),
        ("reml", "scree", {"colour": "red"}, "no option 'colour'. It has: term"),
        ("reml", "scree", {"term": "iid(dam)"}, r"no term 'iid\(dam\)'. Choose from 'genetic\(animal\)', 'residual'"),
        ("reml", "residuals", {"trait": "y3"}, "no trait 'y3'"),
        ("reml", "loadings", {"count": 0}, "1 or more, not 0"),
        ("trajectory", None, {"pair": "ab"}, "two different characters"),
        ("simulate", None, {}, "has no picture"),
    ],
)
def test_a_bad_choice_is_named_and_leaves_no_figure(name, kind, options, message):
    before = plt.get_fignums()
    with pytest.raises(InputError, match=message):
        plot(saved(name), kind, **options)
    assert plt.get_fignums() == before


def test_only_results_are_drawn():
    with pytest.raises(InputError, match="not of str"):
        plot("fit.jaxgen")


def test_without_axes_it_makes_a_figure_and_changes_no_setting():
    plt.switch_backend("agg")
    before = dict(mpl.rcParams)
    ax = saved("rank").plot()
    assert ax.figure is plt.gcf() and dict(mpl.rcParams) == before
    plt.close(ax.figure)


def test_labels_stay_text():
    names = (r"_cost $\bad{$", r"a\$b$ <i>&")
    path = dataclasses.replace(saved("trajectory"), characters=names)
    part = saved("reml").components["residual"]
    fit = dataclasses.replace(saved("reml"), components={"residual": dataclasses.replace(part, labels=names)})
    for ax in (drawn(path, "path"), drawn(path, "ellipses"), drawn(fit, "correlation")):
        with mpl.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.BytesIO(), format="svg")
        texts = [text.text for text in ElementTree.fromstring(picture.getvalue()).findall(".//{*}text")]
        assert all(any(text.endswith(name) for text in texts) for name in names)


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")])
def test_the_command_writes_the_format_of_the_name(tmp_path, ending, start):
    status, out, errors = run(["plot", FIT, "--out", tmp_path / f"a.{ending}", "--kind", "scree", "--term", "residual"])
    assert (status, out) == (0, "") and "Other kinds: variances, heritability" in errors
    assert [file.read_bytes()[: len(start)] for file in tmp_path.iterdir()] == [start]


def test_the_command_sets_the_size(tmp_path):
    run(["plot", FOLDER / "bootstrap.jaxgen", "--out", tmp_path / "a.png", "--pair", "y1", "y2", "--size", 4, 3])
    assert plt.imread(tmp_path / "a.png").shape[:2] == (450, 600)


@pytest.mark.parametrize(
    ("out", "more", "message"),
    [("a.txt", [], "End the name in .png"), ("a.png", ["--kind", "pie"], "Its kinds are"), ("fit.png", [], "an input")],
)
def test_a_refused_command_writes_nothing(tmp_path, out, more, message):
    source = shutil.copy(FIT, tmp_path / "fit.png")
    status, _, errors = run(["plot", source, "--out", tmp_path / out, *more])
    assert status == 2 and message in errors
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [FIT.read_bytes()]


def test_a_full_disk_keeps_the_earlier_picture(tmp_path, monkeypatch):
    def fill(self, file, **options):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill)
    (tmp_path / "a.png").write_bytes(b"earlier")
    status, _, errors = run(["plot", FIT, "--out", tmp_path / "a.png"])
    assert status == 2 and "no space" in errors
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_without_matplotlib_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, errors = run(["plot", FIT, "--out", tmp_path / "a.png"])
    assert status == 2 and 'pip install ".[plot]"' in errors
    with pytest.raises(InputError, match="pip install"):
        saved("reml").plot()
