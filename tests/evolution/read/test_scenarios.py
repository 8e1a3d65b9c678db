"""Scenario files, and the commands that read them."""

import codecs
import json

import numpy as np
import pytest

from jaxgen.core.errors import InputError
from jaxgen.evolution import trajectory
from jaxgen.evolution.read.scenario import read_scenario
from tests.cli import run
from tests.evolution.cases import BEETLES, BEETLES_TOML, TWO_BY_TWO, changed


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "beetles.toml").write_text(BEETLES_TOML)
    return tmp_path / "beetles.toml"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": [[1.0]]}, "'G' must be a 2 x 2 matrix.*it is 1 x 1"),
        ({"G": [[1, 2], [2, 1]]}, "'G' is not positive semidefinite: its least eigenvalue is -1"),
        ({"G": [[1e12, 2e6], [2e6, 1]]}, "'G' is not positive semidefinite"),
        ({"G": [[1, 0.2], [0.3, 1]]}, "'G' is not symmetric: row 1, column 2"),
        ({"G": [[1, 0], [1]]}, "'G' has rows of different lengths"),
        ({"G": [[1, "0"], [0, 1]]}, "'G' must hold numbers"),
        ({"G": [[1, 0], [0, np.nan]]}, "'G' must hold finite numbers"),
        ({"G": None}, "'G' is missing"),
        ({"G": [[1e90, 0], [0, 1e90]]}, "overflows.*'G'"),
        ({"generations": 2.5}, "'generations' must be a whole number"),
        ({"generations": 0}, "'generations' must be at least 1"),
        ({"generations": True}, "'generations' must hold numbers"),
        ({"generations": 10**9}, "limit on generations"),
        ({"generation": 3}, "no key 'generation'. Did you mean 'generations'"),
        ({"selection": "firm"}, "'selection' must be 'hard' or 'soft'"),
        ({"environment": []}, "'environment' must be one"),
        ({"design": 3}, r"\[design\] must be a table"),
        ({"gradient": [1, 2, 3]}, "'gradient' must be a list of 2"),
        ({"scale": "log", "first": {"start": -1}}, "log 'scale' needs positive means"),
        ({"first": {"share": 0.6}}, r"'share' must sum to 1.*0.6 \+ 0.5 is 1.1"),
        ({"first": {"share": -0.5}}, "environment 1: 'share' must be at least 0"),
        ({"first": {"optimum": [1, 2]}}, "environment 1: 'optimum' must be a list of 1"),
        ({"first": {"start": [1, 2]}}, "environment 2: 'start' must be a list of 2"),
        ({"first": {"width": 0}}, "environment 1: 'width' is not positive definite"),
        ({"first": {"P": -1}}, "environment 1: 'P' has the negative variance"),
        ({"first": {"P": None}}, "environment 1: 'P' is missing"),
        ({"first": {"traits": ["a", "b"]}}, "'traits' names 2, but 'start' has 1"),
        ({"first": {"G": 1}}, "stands above the first"),
        ({"every": {"name": "flour"}}, "'name' must differ"),
        ({"sizes": {"dams": 1}}, "'dams' must be at least 2"),
        ({"sizes": {"offspring": None}}, "'offspring' is missing"),
        ({"sizes": {"dam_covariance": [1, 1]}}, "'dam_covariance' must be a 2 x 2"),
        ({"sizes": {"sire_mean_square": np.eye(2)}}, "'dam_mean_square' is missing"),
        ({"observed": {"means": [[1, 2, 3]]}}, "'means' must have a row of 2"),
        ({"observed": {"means": [[1, 2]], "generations": [11]}}, "'generations' must be whole numbers that rise"),
        ({"observed": {"means": [[1, 2]], "se": [1, 2, 3]}}, "'se' must be one number"),
    ],
)
def test_a_bad_scenario_names_its_key(changes, message):
    with pytest.raises(InputError, match=message):
        trajectory(changed(BEETLES, **changes))


def test_rounding_is_forgiven():
    third = BEETLES["environment"][0] | {"share": 0.333}
    np.testing.assert_allclose(read_scenario({"generations": 1, "environment": [third] * 3}).landscape.share, 1 / 3)
    found = read_scenario(changed(BEETLES, G=[[2.0, 1.4143], [1.4143, 1.0]]))
    assert np.linalg.eigvalsh(found.G)[0] > -1e-14 and "slightly negative" in found.warnings[0]


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: f"# Käfer\n{text}".encode("cp1252"),
        lambda text: text.upper().encode(),
    ],
)
def test_a_scenario_as_editors_save_it(tmp_path, encode):
    (tmp_path / "s.toml").write_bytes(encode(BEETLES_TOML))
    np.testing.assert_array_equal(trajectory(tmp_path / "s.toml").upper, trajectory(BEETLES).upper)


def test_a_guessed_encoding_of_names_is_reported(tmp_path):
    (tmp_path / "s.toml").write_bytes(f'{BEETLES_TOML}name = "рис"'.encode("cp1251"))
    assert "--encoding" in read_scenario(tmp_path / "s.toml").warnings[0]


def test_damaged_scenarios_give_a_result_or_a_plain_error(tmp_path):
    rng, lines = np.random.default_rng(0), BEETLES_TOML.splitlines()
    values = [
        "[]",
        "[[]]",
        "{}",
        "'x'",
        "nan",
        "-inf",
        "1e400",
        "true",
        "2020-01-01",
        "[1, [2]]",
        "[{a = 1}]",
        "9" * 400,
    ]
    refused = 0
    for _ in range(400):
        damaged, place = list(lines), rng.integers(len(lines))
        key = rng.choice([lines[place].split(" =")[0].strip("[]"), "traits", "name", "observed", "start_se"])
        damaged[place] = f"{key} = {rng.choice(values)}"
        (tmp_path / "s.toml").write_text("\n".join(damaged))
        try:
            read_scenario(tmp_path / "s.toml")
        except InputError:
            refused += 1
    assert refused > 300


def test_the_json_of_a_path_with_a_region(scenario, tmp_path):
    status, out, err = run(["trajectory", scenario, "--seed", 3, "--json", "--out", tmp_path / "path.jaxgen"])
    found = json.loads(out)
    assert status == 0 and found["format"] == "jaxgen.trajectory/1" and "heritability" in err
    np.testing.assert_allclose(found["path"][10], [19.17197140, 31.16836483])
    reach = np.sqrt(found["cutoff"] * np.einsum("tii->ti", found["covariance"]))
    np.testing.assert_allclose([found["lower"], found["upper"]], [found["path"] - reach, found["path"] + reach])
    assert found["cutoff"] == trajectory(BEETLES, seed=3).cutoff
    assert "95% limits for the whole path" in run(["show", tmp_path / "path.jaxgen"])[1]


def test_every_further_result_prints(scenario):
    scenario.write_text(BEETLES_TOML + "[observed]\ngenerations = 10\nmeans = [40, 31]\nse = 0.2\nne = 100\n")
    args = ["trajectory", scenario, "--evolvability", "--sensitivity"]
    out, found = run(args)[1], json.loads(run([*args, "--json"])[1])
    assert all(words in out for words in ("outside the region", "conditional evolvability", "Sensitivity"))
    assert found["observed"]["p"] < 0.002 and np.shape(found["sensitivity"]["share"]) == (2, 5)
    assert found["evolvability"]["along"]["evolvability"]["estimate"] == pytest.approx(8.298, abs=1e-3)


def test_four_characters_from_fewer_sires():
    found = trajectory(changed(TWO_BY_TWO, design={"sires": 3, "dams": 2, "offspring": 2}))
    assert found.singular_replicates == 1000 and found.failed_replicates == 0
    assert (found.lower[1:] < found.path[1:]).all() and "trait 2 in 2" in repr(found)


def test_an_impossible_design_prints_the_path_and_then_an_error(scenario):
    scenario.write_text(BEETLES_TOML.replace("P = 4.02", "P = 2"))
    status, out, err = run(["trajectory", scenario, "--json"])
    assert status == 2 and len(json.loads(out)["path"]) == 11 and json.loads(out)["cutoff"] is None
    assert err.count("no half-sib experiment") == 1 and "environment 2: 'P'" in err


def test_design_command(scenario):
    status, out, _ = run(
        ["design", "halfsib", scenario, "--sires", "10,40", "--dams", 3, "--replicates", 1000, "--json"]
    )
    designs = json.loads(out)["designs"]
    assert status == 0 and [(d["sires"], d["dams"], d["offspring"]) for d in designs] == [(10, 3, 2), (40, 3, 2)]
    assert designs[1]["size"] < 0.6 * designs[0]["size"]
    assert "The best split of 60" in run(["design", "halfsib", scenario, "--individuals", 60, "--replicates", 1000])[1]
    assert run(["design", "halfsib", scenario, "--sires", "ten"])[0] == 2
