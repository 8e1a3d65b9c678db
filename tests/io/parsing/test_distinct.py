"""Labels that are numbered from their bytes, against a dict of the labels that are read one by one."""

import csv

import numpy as np
import pandas as pd
import pytest

from jaxgen.io.output import write_csv
from jaxgen.io.parsing import distinct
from jaxgen.io.parsing.grid import pack
from jaxgen.io.tables import ReadOptions, read_table


def by_dict(labels):
    places = {}
    return [-1 if label is None else places.setdefault(label, len(places)) for label in labels], list(places)


@pytest.mark.parametrize("step", [1, 2**20, 2**50, -(2**63)])
def test_keys_find_their_first_places(step):
    keys = np.random.default_rng(0).integers(3000, size=5000) * step
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(distinct.first_equal(keys), first[codes])


@pytest.mark.parametrize("widest", [1, 7, 8, 9, 16, 17, 70])
@pytest.mark.parametrize("clashing", [False, True])
def test_cells_of_any_width_are_told_apart(widest, clashing, monkeypatch):
    if clashing:
        monkeypatch.setattr(distinct, "_WORD_MIXER", np.uint64(0))
    rng = np.random.default_rng(widest)
    for count in (0, 1, 2, 300):
        texts = [("a" * widest + rng.choice(["a", "b", "é"]))[-rng.integers(1, widest + 1) :] for _ in range(count)]
        texts = [text * (len(text.encode()) <= widest) for text in texts]
        codes, cells = distinct.number_cells(pack(texts))
        assert (codes.tolist(), cells.texts()) == by_dict(texts)


@pytest.mark.parametrize("extra", [[], ["12.0", "1e+05", "'-x", "\uff17"]])
@pytest.mark.parametrize("na", [(), ("b=7",)])
def test_columns_are_numbered_as_their_labels_are(tmp_path, extra, na):
    cells = np.random.default_rng(0).choice(["12", "007", "7", "NA", "", "100000", "UK000000123", *extra], (200, 2))
    (path := tmp_path / "ids.csv").write_text("a,b,c\n" + "".join(f"{a},{b},x\n" for a, b in cells), "utf-8")
    table = read_table(path, ReadOptions(na=na))
    codes, labels = table.numbered("b", "a", first_row=3)
    assert (codes.ravel().tolist(), labels.tolist()) == by_dict([*table.labels("b")[3:], *table.labels("a")[3:]])


@pytest.mark.parametrize("odd", ["a,b", 'a"b', "a\nb", "#a", "=a", "@a", "-a", "'=a", "a;b", "-1", "a-b", ""])
@pytest.mark.parametrize("row", [0, 2])
def test_one_odd_label_among_plain_ones_is_written_safely(tmp_path, odd, row):
    labels = ["x", "y"]
    labels.insert(row, odd)
    write_csv(pd.DataFrame({"id": labels, "value": [0.1, np.nan, -np.inf]}), path := tmp_path / "out.csv")
    with path.open(newline="") as file:
        written = list(csv.reader(file))[1:]
    labels[row] = "'" * (odd in ("=a", "@a", "-a", "'=a")) + odd
    assert written == [list(pair) for pair in zip(labels, ["0.1", "", ""], strict=True)]
    assert ('"#a"' in path.read_text()) == (odd == "#a")
