import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxgen import covfun
from tests.cli import run
from tests.covfun.examples import MOUSE, PHENOTYPIC, WEEKS, assert_digits, half_sibs, write_matrix

HALF_SIBS = "--sires 100 --offspring 10"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrices = {"G": MOUSE, "P": PHENOTYPIC, "among": PHENOTYPIC + 2.25 * MOUSE, "within": PHENOTYPIC - MOUSE / 4}
    for name, matrix in matrices.items():
        write_matrix(tmp_path / f"{name}.csv", matrix)
    write_matrix(tmp_path / "days.csv", MOUSE, [14, 21, 28])
    (tmp_path / "b.csv").write_text("age,gradient\n2,0.001\n3,0.002\n4,-0.001\n")


def as_json(line):
    status, out, _ = run(["covfun", *line.split(), "--json"])
    assert status == 0
    return json.loads(out)


def test_a_bare_matrix_in_days():
    found = as_json("days.csv")
    assert found["format"] == "jaxgen.covfun/1"
    assert_digits(found["eigenvalues"], [9525.802, 171.802, 10.743], 3)
    assert_digits(found["scaled_eigenvalues"], [1360.829, 24.543, 1.535], 3)
    assert_digits(found["coefficients"][0], [1348.133, 66.549, -111.684], 3)
    assert_allclose(found["fitted"], MOUSE)
    assert (found["chi2"], found["df"], found["p"]) == (None, None, None)


@pytest.mark.parametrize(
    "line",
    [
        f"G.csv --phenotypic P.csv {HALF_SIBS}",
        f"--mean-squares among.csv --mean-squares within.csv {HALF_SIBS}",
        "G.csv --sampling-covariance V.csv",
    ],
)
def test_three_ways_to_the_same_test(line):
    np.savetxt("V.csv", half_sibs().sampling_covariance, delimiter=",")
    found = as_json(f"{line} --order 2")
    assert_digits([found["chi2"], found["df"], found["p"]], [8.4191, 3, 0.0381], 4)


def test_other_designs_match_the_library():
    summaries = {"genetic": MOUSE, "phenotypic": PHENOTYPIC, "ages": WEEKS, "offspring": 3}
    designs = {
        "G.csv --phenotypic P.csv --offspring 3 --sires 20 --dams 3 --estimate mean": covfun.full_sibs(
            sires=20, dams=3, estimate="mean", **summaries
        ),
        "G.csv --phenotypic P.csv --offspring 3 --families 60 --parents single": covfun.parent_offspring(
            families=60, parents="single", **summaries
        ),
        "P.csv --df 200": covfun.unrelated(PHENOTYPIC, df=200, ages=WEEKS),
    }
    for line, design in designs.items():
        assert as_json(f"{line} --order 2")["chi2"] == pytest.approx(covfun.fit(design, order=2).chi2)
    assert_digits(as_json(f"G.csv --phenotypic P.csv {HALF_SIBS} --method wishart --order 2")["chi2"], 12.8141, 4)


def test_responses_from_each_kind_of_gradient():
    points = as_json("G.csv --gradient b.csv --generations 3 --mean 10,20,30")["response"]
    assert_allclose(points["mean"][3][0], [10, 20, 30] + 3 * np.array([1.0564, 1.4736, 1.1956]))
    assert_digits(as_json("G.csv --density b.csv --at 3")["response"]["change"][1], [[1.99280]], 5)

    sizes = np.random.default_rng(0).normal(size=(500, 3))
    sizes -= sizes.mean(0)
    pd.DataFrame(sizes, columns=WEEKS).assign(fitness=4 * (1 + sizes @ [0.1, 0, 0])).to_csv("w.csv", index=False)
    assert_allclose(as_json("G.csv --fitness w.csv")["response"]["change"][1][0], 0.1 * MOUSE[0])

    cohort = {
        "id": list("abcdbcd"),
        "age": [2] * 4 + [4] * 3,
        "size": [1, 2, 3, 4, 3, 5, 7],
        "births": [0] * 5 + [1, 2],
    }
    pd.DataFrame(cohort).to_csv("cohort.csv", index=False)
    assert_allclose(as_json("G.csv --censuses cohort.csv")["response"]["change"][1][0], 0.4 * MOUSE @ [1, 4, 1] / 3)


def test_the_saved_result_shows_what_was_printed(tmp_path):
    (tmp_path / "early.csv").write_text("id,2,3\n007,10,20\n")
    line = f"G.csv --phenotypic P.csv {HALF_SIBS} --order 3 --gradient b.csv --early-records early.csv --out fit.jaxgen"
    status, printed, _ = run(["covfun", *line.split()])
    assert status == 0
    assert all(text in printed for text in ("1360.83", "Response to selection", "007", "8.309"))
    assert run(["show", "fit.jaxgen"])[1] == printed


def test_an_indefinite_matrix_is_fitted_with_a_warning(tmp_path):
    write_matrix(tmp_path / "bad.csv", [[1, 1.2], [1.2, 1]], [1, 2])
    status, out, err = run(["covfun", "bad.csv", "--json"])
    assert (status, json.loads(out)["psd"]) == (0, False)
    assert "indefinite" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Give a MATRIX"),
        ("G.csv --order 4", "too few for order 4"),
        (f"G.csv {HALF_SIBS}", "both the genetic and the phenotypic"),
        ("G.csv --phenotypic P.csv --sires 100", "number of offspring"),
        ("G.csv --phenotypic P.csv --offspring 10", "needs --sires"),
        (f"G.csv --phenotypic days.csv {HALF_SIBS}", "is at the ages"),
        (f"G.csv --phenotypic P.csv {HALF_SIBS} --parents single", "--parents does not belong"),
        (f"--mean-squares among.csv {HALF_SIBS}", "has 2 mean squares"),
        ("G.csv --gradient b.csv --density b.csv", "needs one of"),
        ("G.csv --gradient b.csv --gradient-order 2", "never smoothed"),
        ("days.csv --gradient b.csv", "outside the domain"),
        ("G.csv --gradient b.csv --mean 1,2", "starting mean needs"),
        ("G.csv --domain 1", "give 2 numbers"),
    ],
)
def test_bad_input_ends_in_one_plain_message(line, message):
    status, out, err = run(["covfun", *line.split()])
    assert (status, out) == (2, "")
    assert message in err
