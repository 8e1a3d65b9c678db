import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import chdtrc

import jaxgen
from jaxgen import reml
from jaxgen.core.errors import InputError
from jaxgen.reml.columns.fitting import fit_columns
from tests.cli import run
from tests.reml.halfsibs import GENETIC, OFFSPRING, SIRES, closed_form

FORMULA = "log(each) ~ 1 + genetic(animal)"


@pytest.fixture(scope="module")
def wide(study):
    rng = np.random.default_rng(0)
    y = 0.2 * rng.normal(size=(SIRES, 60)).repeat(OFFSPRING, axis=0) + rng.normal(size=(SIRES * OFFSPRING, 60))
    genes = pd.DataFrame(np.exp(y * np.geomspace(1e-3, 10, 60)), columns=[f"gene {i}" for i in range(60)])
    genes.loc[::17, ["gene 50", "gene 51"]] = np.nan
    genes["gene 0"], genes["gene 52"], genes.loc[3, "gene 53"] = 2.0, np.nan, 0.0
    genes.loc[1:, "gene 54"] = np.nan
    return pd.concat([study.records, genes], axis=1)


@pytest.fixture(scope="module")
def fits(study, wide):
    return fit_columns(FORMULA, wide, "gene*", pedigree=study.pedigree, engine="spectral")


def test_each_column_reaches_the_closed_form(wide, fits):
    table = fits.table().set_index("column")
    assert {"converged", "boundary"} == set(table.status[1:50])
    for name, row in table[1:50].iterrows():
        y = np.log(wide[[name]].to_numpy())
        genetic, residual, expected = closed_form(y, 1)
        statistic = 2 * (expected - closed_form(y, 0)[2])
        assert row.loglik == pytest.approx(expected, abs=1e-5)
        assert row.heritability == pytest.approx((genetic / (genetic + residual)).item(), abs=5e-4)
        assert row.residual == pytest.approx(residual.item(), rel=1e-3)
        assert row.p == pytest.approx(chdtrc(1, statistic) / 2 if statistic > 0 else 1, rel=1e-3)
        assert (row.status == "boundary") == np.isnan(row["heritability se"]) == (genetic.item() == 0)
    assert (table.q >= table.p)[1:50].all()


def test_a_column_with_missing_values_equals_its_own_fit(study, wide, fits):
    alone = reml.fit(FORMULA.replace("each", "`gene 51`"), wide, pedigree=study.pedigree, engine="spectral")
    row = fits.table().iloc[51]
    assert row.n == alone.n_observations < len(wide) and row.loglik == pytest.approx(alone.loglik, abs=1e-5)
    assert row[f"{GENETIC} se"] == pytest.approx(alone.components[GENETIC].se.item(), rel=2e-3)
    assert row["heritability se"] == pytest.approx(next(iter(alone.heritability.values())).se, rel=2e-3)


def test_no_column_is_dropped(fits):
    skipped = fits.table().query("status == 'skipped'").set_index("column")
    assert len(fits.table()) == 60 and list(skipped.index) == ["gene 0", "gene 52", "gene 53", "gene 54"]
    for reason, words in zip(skipped.reason, ("constant", "no values", "no finite value", "constant"), strict=True):
        assert words in reason
    assert skipped.loglik.isna().all() and "Skipped 2 column(s)" in fits.warnings[0]


def test_the_command_writes_the_table(study, wide, fits, tmp_path):
    wide.to_csv(tmp_path / "records.csv", index=False)
    study.pedigree.to_csv(tmp_path / "pedigree.csv", index=False)
    files = ["--data", tmp_path / "records.csv", "--pedigree", tmp_path / "pedigree.csv", "--out", tmp_path / "out.csv"]
    options = ["--columns", "gene 0:gene 58,gene 59", "--engine", "spectral", "--checkpoint", tmp_path / "run"]
    status, out, _ = run(["columns", FORMULA, *files, *options, "--save", tmp_path / "saved", "--json"])
    assert status == 0 and json.loads(out)["status"]["skipped"] == 4
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").loglik, fits.loglik, atol=1e-5)
    assert "strongest evidence" in repr(jaxgen.load(tmp_path / "saved"))


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("a ~ genetic(animal)", "gene*", "The word each"),
        ("each ~ I(each ** 2) + genetic(animal)", "gene*", "The word each"),
        (FORMULA, "probe*", "matches 'probe"),
        (FORMULA, ["gene 0", "gene 52"], "None of the columns"),
        ("each ~ iid(animal)", "gene 1", "not estimable"),
    ],
)
def test_bad_input_is_named(study, wide, formula, columns, message):
    with pytest.raises(InputError, match=message):
        fit_columns(formula, wide, columns, pedigree=study.pedigree, engine="spectral")
