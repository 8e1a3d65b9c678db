"""Relationship matrices and markers as people bring them."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from jaxgen.core.errors import InputError
from jaxgen.relatives import relationship_matrix
from jaxgen.relatives.matrices import read_relationship
from jaxgen.relatives.read import markers as marker_files

IDS = ["7", "12", "30"]
K = pd.DataFrame([[1, 0.5, 0], [0.5, 1.25, 0.25], [0, 0.25, 1]], index=IDS, columns=IDS)


def read(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    return read_relationship(tmp_path / "k.csv")


def in_order(found):
    return pd.DataFrame(found.matrix, index=found.ids, columns=found.ids).loc[IDS, IDS].to_numpy()


@pytest.mark.parametrize(
    "text",
    [
        K.to_csv(),
        K.to_csv(index_label="id"),
        K.to_csv(sep=" ", index_label=False),
        K.to_csv(sep=";", decimal=","),
        K.to_csv(header=False),
        K.reindex(index=[*IDS, "x"], columns=[*IDS, "x"], fill_value=0).to_csv(index=False),
        K.stack().to_csv(),
        "id,7,12,30\n7,1\n12,0.5,1.25\n30,0,0.25,1\n",
        K[IDS[::-1]].to_csv(),
        K.add_prefix("X").to_csv(),
        K.where(np.tri(3, dtype=bool)).to_csv(),
        K.stack().to_csv(header=False),
        "a,b,value\n7,7,1\n12,7,0.5\n12,12,1.25\n30,12,0.25\n30,30,1\n",
    ],
)
def test_any_layout_gives_the_same_matrix(text, tmp_path):
    np.testing.assert_array_equal(in_order(read(tmp_path, text)), K)


def test_frames_give_the_same_matrix():
    numbered = K.rename(index=int)
    for frame in (K, numbered, numbered.rename(columns=float), K[IDS[::-1]], K.reset_index(), K.stack().reset_index()):
        np.testing.assert_array_equal(in_order(read_relationship(frame)), K)


def test_coancestries_are_warned_of():
    assert "twice the additive variance" in read_relationship(K / 2).warnings[0]
    assert not read_relationship(K).warnings


def test_two_individuals_make_a_square_and_not_triplets(tmp_path):
    assert read(tmp_path, "id,a,b\na,1,0.5\nb,0.5,1\n").matrix.tolist() == [[1, 0.5], [0.5, 1]]
    assert read(tmp_path, "1,1,1\n2,1,0.5\n2,2,1\n").matrix.tolist() == [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,a,b,c\na,1,0,0\nb,0.5,1,0\nc,0,0,1\n", "not symmetric: 'a' with 'b'"),
        ("id,a,b,c\na,1,0,0\nb,0,1,0\nd,0,0,1\n", "differ.*'c', 'd'"),
        ("id,a,b,c\na,1,0,0\nb,0,1,x\nc,0,0,1\n", "line 3: 'x'"),
        ("id,a,b,c\na,1,0,0\nb,0,1,\nc,0,,1\n", "no finite value for 'b' with 'c'"),
        ("id,a,b,c\na,1,2,0\nb,2,1,0\nc,0,0,1\n", "not positive semidefinite"),
        ("id,a,b,c\na,0,2,1\nb,2,0,1\nc,1,1,0\n", "distance"),
        ("id,a,b,c,d,e\na,1,0,0,0,0\nb,0,1,0,0,0\n", "is square"),
        ("1,0.5,0,0\n0.5,1,0,0\n0,0,1,0.2\n0,0,0.2,1\n", "ids"),
        ("a,a,1\nb,b,1\na,b,0.5\nb,a,0.2\n", "two values.*line 3.*line 4"),
        ("a,a,1\na,b,0.5\n", "pairs 'b' with itself"),
    ],
)
def test_faults_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    values = rng.binomial(2, rng.uniform(0.1, 0.9, 150), (11, 150)).astype(float)
    values[rng.random(values.shape) < 0.05] = np.nan
    values[:, 3] = 2
    return pd.DataFrame(values, index=[f"a{i}" for i in range(11)]).add_prefix("m")


def test_markers_in_any_form_give_vanradens_matrix(counts, tmp_path, monkeypatch):
    monkeypatch.setattr(marker_files, "_BLOCK_CELLS", 1)
    p = counts.mean() / 2
    z = (counts - 2 * p).fillna(0)
    expected = z @ z.T / (2 * p * (1 - p)).sum()
    counts.to_csv(tmp_path / "a.csv")
    counts.to_csv(tmp_path / "b.txt", sep=" ", header=False, na_rep="NA")
    counts.rename_axis("id").reset_index().to_csv(tmp_path / "c.csv")
    raw = pd.DataFrame({"FID": "f", "IID": counts.index, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9})
    raw.join(counts.reset_index(drop=True)).to_csv(tmp_path / "d.raw", sep=" ", index=False, na_rep="NA")
    to_bed(tmp_path / "e.bed", counts.to_numpy(copy=True), properties={"iid": counts.index.tolist()})
    counts.fillna(5).astype(int).astype(str).agg("".join, axis=1).to_csv(tmp_path / "packed", sep=" ", header=False)
    files = [tmp_path / name for name in ("packed", "a.csv", "b.txt", "c.csv", "d.raw", "e.bed", "e")]
    for source in [counts, 2 - counts, counts.reset_index(), counts.reset_index().iloc[::-1], *files]:
        np.testing.assert_allclose(relationship_matrix(markers=source, ids=counts.index), expected, atol=1e-12)


def test_dominance_from_markers(counts):
    p = counts.mean() / 2
    q = 1 - p
    w = (counts == 0) * -2 * p**2 + (counts == 1) * 2 * p * q + (counts == 2) * -2 * q**2
    expected = w @ w.T / ((2 * p * q) ** 2).sum()
    np.testing.assert_allclose(relationship_matrix(markers=counts, dominance=True), expected, atol=1e-12)


def test_bad_markers_are_named(counts, tmp_path):
    with pytest.raises(InputError, match=r"row 0: 9 in column 'm3'.*--na=9"):
        relationship_matrix(markers=counts.assign(m3=9))
    with pytest.raises(InputError, match="'a1' is on two rows"):
        relationship_matrix(markers=counts.rename(index={"a2": "a1"}))
    with pytest.raises(InputError, match="must hold the ids"):
        relationship_matrix(markers=counts.reset_index(drop=True))
    with pytest.raises(InputError, match="varies"):
        relationship_matrix(markers=counts[["m3"]])
    bed = tmp_path / "e.bed"
    to_bed(bed, counts.to_numpy(copy=True))
    bed.write_bytes(bed.read_bytes()[:-5])
    with pytest.raises(InputError, match="cut short"):
        relationship_matrix(markers=bed)
    (tmp_path / "e.fam").unlink()
    with pytest.raises(InputError, match=r"needs its \.fam"):
        relationship_matrix(markers=bed)
