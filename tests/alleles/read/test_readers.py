import gzip
import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxgen.alleles.read import long_table, sync
from jaxgen.alleles.read.counts import read_locus, stream_sites
from jaxgen.core.errors import InputError
from tests.alleles.cases import C, table, vcf_text, written

SHEET = {"sample": ["S1", "S2"], "replicate": [1, 1], "generation": [0, 10]}
SYNC = "2L\t5\ta\t10:2:0:345:1:1\t7:0:0:3:0:0\nX\t7\tN\t.:.:.:.:.:.\t0:1:123456789:0:0:0\n"
SYNC_SITES = {"2L:5": {"A": [10, 7], "T": [2, 0], "G": [345, 3]}, "X:7": {"T": [0, 1], "C": [0, 123456789]}}
VCF = vcf_text([("A", "T,G", "GT:RD:AD", "0/2:12:5", "1/2:0:3,4"), ("C", "G", "GT:AD:DP", "0/1:7,8:20", "./.")])


def sites_of(source, sheet=SHEET):
    """Locus -> allele -> counts by sample, for the alleles that were seen."""
    return {
        locus: {allele: column.tolist() for allele, column in zip(alleles, counts.T, strict=True) if column.any()}
        for sites in stream_sites(source, sheet)
        for locus, alleles, counts in zip(sites.loci, sites.alleles, sites.counts, strict=True)
    }


@pytest.mark.parametrize(
    "data",
    [
        SYNC.encode(),
        SYNC.rstrip().encode(),
        SYNC.encode("utf-16"),
        SYNC.replace("\n", "\r\n").encode("utf-8-sig"),
        gzip.compress(SYNC.encode()),
        ("#chr\tpos\tref\tx\ty\n" + SYNC).encode(),
        ("Cage 1\n\nchr\tpos\tref\tS1\tS2\n" + SYNC + "\n# end\n").encode(),
        SYNC.replace("\t", "  ").encode(),
        SYNC.replace("\t", ";").encode(),
        SYNC.replace("\n", "\t0.003\t1:2=0.5\n").encode(),
        SYNC.replace("\n", "\t\n").encode(),
        SYNC.replace(".:.:.:.:.:.", "-").encode(),
    ],
)
def test_sync_dialects(tmp_path, data):
    (tmp_path / "pools").write_bytes(data)
    assert sites_of(tmp_path / "pools") == SYNC_SITES


@pytest.mark.parametrize(
    ("pool", "words"),
    [
        ("1:2:3:4:5", "pool 2 is '1:2:3:4:5'"),
        ("0.4:0.6:0:0:0:0", "not frequencies"),
        ("-1:2:0:0:0:0", "none negative"),
        ("1::0:0:0:0", "pool 2"),
        ("7.:.:.:.:.:.", "pool 2"),
        ("12345678901:0:0:0:0:0", "pool 2"),
        ("1:0:0:0:0:0\t1:0:0:0:0:0", "has 3 pools, but the first site has 2"),
        ("", "has 1 pools"),
    ],
)
def test_a_malformed_sync_line_is_named_in_any_block(tmp_path, monkeypatch, pool, words):
    monkeypatch.setattr(sync, "BLOCK_CHARACTERS", 100)
    with pytest.raises(InputError, match=f"pools.sync, line 21.*{re.escape(words)}"):
        sites_of(written(tmp_path, "pools.sync", SYNC * 10 + f"2L\t9\tA\t1:1:0:0:0:0\t{pool}\n" + SYNC))


def test_the_real_sync_files_totals(shared):
    totals = json.loads(shared("alleles/dmel_sync/reference.json").read_text())["totals"]
    files = shared("alleles/dmel_sync/F37.sync"), shared("alleles/dmel_sync/samples.csv")
    assert sum(sites.counts.sum((0, 1)) for sites in stream_sites(*files)).tolist() == [totals[base] for base in "ACGT"]
    locus = read_locus(files[0], "2L:19330642", files[1])
    assert locus.alleles == ("G", "T") and locus.counts[0].tolist() == [3, 79]


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (("A", "T", "GT:AD", "0/1:12,5", "./."), {"A": [12, 0], "T": [5, 0]}),
        (("A", "T", "AD:GT:DP", "12,5:./.:99", "."), {"A": [12, 0], "T": [5, 0]}),
        (("T", "A", "GT:RD:AD:DP", "0/1:12:5:17", "./.:.:.:."), {"T": [12, 0], "A": [5, 0]}),
        (("A", "T", "GT:RD:AD", "0/1:99:12,5", "0/0:8"), {"A": [12, 0], "T": [5, 0]}),
        (("A", "T,G", "GT:RD:AD", "0/2:12:5", "2/1:0:3,4"), {"A": [12, 0], "T": [0, 4], "G": [5, 3]}),
        (("A", "T,G", "GT:RD:AD", "0/0:12:0", "0/0:1:2,3"), {"A": [12, 1], "T": [0, 2], "G": [0, 3]}),
        (("a", "t,<*>", "GT:AD", "0/1:12,5,0", "0/1:4,.,."), {"A": [12, 0], "T": [5, 0]}),
        (("A", ".", "GT:AD", "0/0:12", "0/0:3"), {"A": [12, 3]}),
    ],
)
def test_vcf_depths(tmp_path, record, expected):
    assert sites_of(written(tmp_path, "calls", vcf_text([record]))) == {"2L:1": expected}


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (("A", "T", "GT:AD", "0/1:1,2", "0/1:1,2,3,4"), "site '2L:1', sample 'S2': there are 2 alleles but 4 depths"),
        (("A", "T", "GT:AD", "0/1:5", "0/1:1,2"), "RD must hold"),
        (("A", "T", "GT:AD", "0/1:0.4,0.6", "."), "not frequencies"),
        (("A", "T", "GT:RD:AD", "0/1:-3:2", "."), "none negative"),
        (("A", "T", "GT:DP", "0/1:9", "0/1:9"), "no AD"),
        (("A", "T", "GT:AD", "0/1:1,2"), "has 10 columns"),
    ],
)
def test_a_malformed_vcf_record_is_named(tmp_path, record, words):
    with pytest.raises(InputError, match=f"line 3.*{words}"):
        sites_of(written(tmp_path, "calls.vcf", vcf_text([record])))


def test_sheets_match_by_name_where_the_file_has_names(tmp_path):
    for text in (vcf_text([("A", "T", "AD", "1,2", "3,4")], ("S2", "S1")), "#chr pos ref S2 S1\n" + SYNC):
        assert next(stream_sites(written(tmp_path, "x", text), SHEET)).samples.generations.tolist() == [10, 0]
    samples = next(
        stream_sites(written(tmp_path, "x", SYNC), SHEET | {"sample": [2, 1], "Pool size": [50, None]})
    ).samples
    assert samples.pool_sizes.tolist() == [50, np.inf] and "not in that order" in samples.warnings[0]


@pytest.mark.parametrize(
    ("text", "change", "words"),
    [
        (SYNC, {name: values[:1] for name, values in SHEET.items()}, "lists 1 samples, but .* has 2 pools"),
        (VCF, {"sample": ["S1", "S22"]}, "'S2'. Only in the sheet: 'S22'"),
        (VCF, {"sample": ["S1", "S1"]}, "is also at"),
        (SYNC, {"generation": [0, -5]}, "row 1: the generation is -5"),
        (SYNC, {"replicate": [1, None]}, "replicate is missing"),
        (SYNC, {"pool_size": [50, 0]}, "at least one individual"),
        (SYNC, {"pool_size": [50, 1.2]}, "must be whole"),
        (table(C).to_csv(), {}, "replicate 1 at generation 0"),
    ],
)
def test_a_sheet_that_does_not_fit_is_refused(tmp_path, text, change, words):
    with pytest.raises(InputError, match=words):
        sites_of(written(tmp_path, "x", text), SHEET | change)


@pytest.mark.parametrize("text", [SYNC, VCF], ids=["sync", "vcf"])
def test_damaged_text_gives_counts_or_a_plain_error(tmp_path, text):
    random, outcomes = np.random.default_rng(8), set()
    scraps = [*'\t\n:,.-/#" ;0A\0\r\u0663\u00b2', "", "9" * 30, "nan", "1e5", ".:.:.:.:.:.", "AD", "RD"]
    for _ in range(1500):
        damaged = text
        for _ in range(random.integers(1, 4)):
            at = random.integers(len(damaged) + 1)
            damaged = (
                damaged[:at] + scraps[random.integers(len(scraps))] + damaged[at + random.choice([0, 1, 1, 3, 40]) :]
            )
        (tmp_path / "x").write_bytes(damaged.encode())
        try:
            blocks = list(stream_sites(tmp_path / "x", SHEET))
            assert blocks and all(sites.counts.min() >= 0 and sites.counts.shape[1] == 2 for sites in blocks)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_the_quick_sync_parser_never_disagrees_with_the_careful_one():
    random, agreed = np.random.default_rng(1), 0
    for _ in range(4000):
        at = random.integers(len(SYNC))
        lines = (SYNC[:at] + random.choice([*'\t:.-# 07"', ""]) + SYNC[at + random.integers(2) :]).splitlines(True)
        if quick := sync._read_plain(lines, 2):
            careful = sync._read_with_care(lines, 2, "x", 1)
            assert quick[0] == careful[0] and np.array_equal(quick[1], careful[1])
            agreed += 1
    assert agreed > 200


def test_a_shuffled_table_streams_in_order_of_first_appearance(tmp_path, monkeypatch):
    monkeypatch.setattr(long_table, "ROWS_AT_ONCE", 500)
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([[f"L{n}" for n in range(200)], [*"xy"], (0, 5), [*"ACG"]]).to_frame(index=False)
    rows.columns = ["locus", "replicate", "generation", "allele"]
    rows = rows.assign(count=random.integers(1, 99, len(rows))).sample(frac=0.8, random_state=0)
    rows.to_csv(tmp_path / "counts.csv", index=False)
    blocks = list(stream_sites(tmp_path / "counts.csv"))
    found = {
        (
            sites.loci[i],
            sites.samples.replicates[j],
            sites.samples.generations[j],
            sites.alleles[i, a],
            sites.counts[i, j, a],
        )
        for sites in blocks
        for i, j, a in np.argwhere(sites.counts)
    }
    assert len(blocks) > 1 and found == set(rows.itertuples(index=False, name=None))
    assert [locus for sites in blocks for locus in sites.loci] == list(rows["locus"].unique())
    pd.concat([rows, rows[3:4]]).to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(InputError, match=f"line {len(rows) + 2} repeats .*line 5"):
        list(stream_sites(tmp_path / "counts.csv"))


def test_frames_dicts_and_files_read_alike_and_stay_unchanged(tmp_path):
    frame = table(C)
    columns, before = {name: frame[name].tolist() for name in frame}, frame.copy()
    file = written(tmp_path, "c.csv", "Cage 3\n" + frame.rename(columns=str.upper).to_csv(sep=";", index=False))
    for source in (frame, columns, pl.DataFrame(columns), file):
        assert_array_equal(read_locus(source).counts, np.column_stack([C, 300 - C]))
    assert frame.equals(before)


def test_an_absent_allele_counts_zero_but_a_missing_count_loses_its_sample():
    frame = table(C).drop(index=2).astype({"count": float})
    frame.loc[4, "count"] = np.nan
    locus = read_locus(frame)
    assert (
        locus.generations.tolist() == [2, 4, 8, 10, 12] and locus.counts[1].tolist() == [0, 140] and locus.missing == 1
    )


@pytest.mark.parametrize(("count", "words"), [("0.42", "not frequencies"), ("-3", "never negative"), ("many", "many")])
def test_a_bad_count_is_refused_with_its_line(tmp_path, count, words):
    with pytest.raises(InputError, match=f"line 4.*{words}"):
        read_locus(written(tmp_path, "c.csv", table(C).to_csv(index=False).replace("160", count)))


def test_a_packed_file_past_the_limit_or_cut_short_is_refused(tmp_path, monkeypatch):
    packed = gzip.compress((SYNC * 40_000).encode())
    (tmp_path / "cut.sync.gz").write_bytes(packed[: len(packed) // 2])
    with pytest.raises(InputError, match="cut short"):
        sites_of(tmp_path / "cut.sync.gz")
    monkeypatch.setenv("JAXGEN_LIMIT_UNPACKED_SIZE", "100000")
    (tmp_path / "big.sync.gz").write_bytes(packed)
    with pytest.raises(InputError, match="unpacked size"):
        sites_of(tmp_path / "big.sync.gz")


def test_a_stray_spelling_of_an_allele_is_doubted_but_upper_and_lower_case_are_not():
    frame = table(C)
    assert read_locus(frame).warnings == ()
    frame.loc[4, "allele"] = "A."
    assert "row 4: 'A.' was taken as another allele than 'a'" in read_locus(frame).warnings[0]
