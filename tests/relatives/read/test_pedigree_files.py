"""Pedigrees as people bring them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxgen.core.errors import InputError
from jaxgen.io.options import ReadOptions
from jaxgen.relatives import inverse_relationship, relationship_matrix, summarise_pedigree
from jaxgen.results.archive import load
from tests.cli import run
from tests.reml.dense import random_pedigree, tabular

ROWS = [(1, 0, 0), (2, 0, 0), (3, 1, 2), (4, 1, 0), (5, 4, 3), (6, 5, 2), (7, 5, 6)]
PARENTS = {str(i): (str(s) if s else None, str(d) if d else None) for i, s, d in ROWS}


def written(tmp_path, text):
    (tmp_path / "pedigree.csv").write_text(text)
    return tmp_path / "pedigree.csv"


def parents_of(source, **options):
    summary = summarise_pedigree(source, **options)
    names = [*summary.ids, None]
    assert (np.maximum(summary.sire, summary.dam) < np.arange(len(summary.ids))).all()
    return {i: (names[s], names[d]) for i, s, d in zip(summary.ids, summary.sire, summary.dam, strict=True)}


def lines(pattern="{0},{1},{2}", unknown="0", rows=ROWS):
    return "".join(pattern.format(*(cell or unknown for cell in row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        *("id,sire,dam\n" + lines(unknown=code) for code in ("0", "NA", "*", ".", "", "000")),
        lines(),
        lines("{0} {1}   {2}"),
        lines("{0},{1},{2},1999"),
        "id,P2,P1\n" + lines("{0},{2},{1}"),
        "id,dam,sire\n" + lines("{0},{2},{1}"),
        "Mother;sex;Animal_ID;Father\n" + lines("{2};F;{0};{1}"),
        "cow,bull,calf\n" + lines("{2},{1},{0}"),
        "bull,dam,sire\n" + lines("{0},{2},{1}"),
        "FID IID PAT MAT\n" + lines("f {0} {1} {2}"),
        "id,animal,sire,dam\n" + lines("r{0},{0},{1},{2}"),
        '"","id","sire","dam"\n' + lines('"1{0}",{0},{1},{2}', "NA"),
        '"","dam","sire"\n' + lines('"{0}",{2},{1}', "NA"),
        "dier,vader,moeder\n" + lines(),
        "id,sire,dam\n" + lines("{0},{1}.0,{2}.0"),
        "id,sire,dam\n" + lines(rows=ROWS[::-1]),
        "id,sire,dam\n" + lines(rows=ROWS[2:]),
        "id,sire,dam\n" + lines(rows=[*ROWS, ROWS[4], (0, 0, 0)]),
    ],
)
def test_any_layout_gives_the_same_pedigree(text, tmp_path):
    assert parents_of(written(tmp_path, text)) == PARENTS


def test_frames_of_any_kind_give_the_same_pedigree_and_are_not_changed():
    plain = pd.DataFrame(ROWS, columns=["id", "sire", "dam"])
    gaps = plain.replace(0, np.nan)
    before = gaps.copy()
    frames = [plain, gaps, gaps.astype("Int64"), plain.astype(str).astype("category"), plain.set_index("id")]
    frames += [plain.iloc[::-1], pd.DataFrame(ROWS), plain.set_index("id").rename_axis(None), plain.to_dict("list")]
    for frame in [*frames, pl.DataFrame(plain.to_dict("list"))]:
        assert parents_of(frame) == PARENTS
    pd.testing.assert_frame_equal(gaps, before)


def test_a_first_row_of_names_is_data_and_leading_zeros_count(tmp_path):
    assert parents_of(written(tmp_path, "Max,Rex,Bella\nRex,0,0\n"))["Max"] == ("Rex", "Bella")
    assert parents_of(written(tmp_path, "c1,P1,P2\nc2,P1,P2\n"))["c1"] == ("P1", "P2")
    summary = summarise_pedigree(written(tmp_path, "id,sire,dam\n007,,\n8,7,\n"))
    assert set(summary.ids) == {"007", "7", "8"} and "leading zeros" in summary.warnings[0]


def test_only_mothers_known(tmp_path):
    assert parents_of(written(tmp_path, "id,mother\n1,\n2,1\n")) == {"1": (None, None), "2": (None, "1")}


def test_zero_is_an_individual_when_it_has_a_row_and_unknown_is_written_otherwise():
    pedigree = {"id": [0, 1, 2], "sire": [None, None, 0], "dam": [None, None, 1]}
    assert parents_of(pedigree)["2"] == ("0", "1")
    assert "taken as an individual" in summarise_pedigree(pedigree).warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,sire,dam\nx,a,\na,b,\nb,c,\nc,a,\n", "line 3.*loop.*'a' -> 'b' -> 'c' -> 'a'"),
        ("id,sire,dam\n1,,\n2,1,2\n", "line 3: '2' is its own parent"),
        ("id,sire,dam\n3,1,2\n4,1,2\n3,1,5\n", "'3' is listed twice.*line 2.*line 4"),
        ("id,sire,dam\n1,,\n,1,2\n", "line 3: there are parents but no individual"),
        ("id,sire,dam\n1,-1,-1\n2,1,-1\n", "--na=-1"),
        ("id,dam,sex\n1,,F\n2,1,M\n", "no column named for the sire"),
        ("id,father,pollen,dam\n1,,,\n2,1,1,\n", "the sire could be"),
        ("1,0\n2,1\n", "a pedigree has three"),
        ("id,sire,dam\n", "no rows"),
    ],
)
def test_faults_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        summarise_pedigree(written(tmp_path, text))


def test_another_code_for_unknown(tmp_path):
    assert parents_of(written(tmp_path, lines(unknown="-9")), read=ReadOptions(na=[-9])) == PARENTS
    summary = summarise_pedigree({"id": ["a", "b"], "sire": ["UNK", "UNK"], "dam": ["c", "d"]})
    assert "--na=UNK" in summary.warnings[0]


def test_selfing_and_both_roles_are_valid_and_noted():
    summary = summarise_pedigree({"id": ["b", "c"], "sire": ["a", "b"], "dam": ["a", "b"]})
    assert summary.inbreeding.tolist() == [0, 0.5, 0.75]
    assert "used as both sire and dam: 2; from selfing: 2" in summary.notes[0]


def test_groups_give_the_shares_of_the_worked_example(tmp_path):
    path = written(tmp_path, "id,sire,dam\n1,G1,G1\n" + lines(unknown="G2", rows=ROWS[1:]))
    frame = summarise_pedigree(path, groups="G").to_frame().set_index("id").sort_index()
    assert frame["share_G1"].tolist() == [1, 0, 0.5, 0.5, 0.5, 0.25, 0.375]
    assert (frame["share_G1"] + frame["share_G2"] == 1).all() and frame.loc["4", "dam"] == "G2"
    assert parents_of(path, groups="G") == PARENTS
    with pytest.raises(InputError, match="No parent"):
        summarise_pedigree(path, groups="UPG")
    with pytest.raises(InputError, match="has parents, but --groups"):
        summarise_pedigree(path, groups="5")


def test_matrices_by_id_from_a_shuffled_pedigree():
    rng = np.random.default_rng(0)
    sire, dam = random_pedigree(rng, 60)
    names = np.array([*(f"a{i}" for i in range(60)), None])
    frame = pd.DataFrame({"id": names[:-1], "sire": names[sire], "dam": names[dam]}).sample(frac=1, random_state=0)
    a = pd.DataFrame(tabular(sire, dam), index=names[:-1], columns=names[:-1])
    some = ["a50", "a3", "a44"]
    np.testing.assert_allclose(relationship_matrix(pedigree=frame, ids=some), a.loc[some, some])
    ids, inverse = inverse_relationship(frame)
    np.testing.assert_allclose(inverse @ a.loc[ids, ids].to_numpy(), np.eye(60), atol=1e-9)
    with pytest.raises(InputError, match="'b1'"):
        relationship_matrix(pedigree=frame, ids=["b1"])


def test_command_prints_writes_and_saves(tmp_path):
    path, out, saved = written(tmp_path, lines(rows=ROWS[::-1])), tmp_path / "f.csv", tmp_path / "p.jaxgen"
    status, printed, _ = run(["pedigree", path, "--json", "--out", out, "--save", saved])
    summary = json.loads(printed)
    assert status == 0 and (summary["individuals"], summary["founders"], summary["generations"]) == (7, 2, 5)
    assert pd.read_csv(out).set_index("id")["inbreeding"][7] == summary["max_inbreeding"] == 0.34375
    assert parents_of(out) == PARENTS
    assert load(saved).to_dict() == summary
    assert "highest 0.3438 (7)" in run(["pedigree", path])[1]
    assert run(["pedigree", path, "--out", path])[0] == 2
