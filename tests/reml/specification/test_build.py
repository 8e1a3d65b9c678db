"""From records and relationships to a model, judged by dense likelihoods."""

import json

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from jaxgen.cli.options.common import output_options
from jaxgen.cli.options.model import model_options
from jaxgen.core.errors import InputError
from jaxgen.relatives import relationship_matrix
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import Inputs, read_inputs
from jaxgen.reml.specification.model import Shape
from jaxgen.results.archive import load
from jaxgen.results.base import Result
from jaxgen.results.registry import CLASSES
from tests.reml.dense import covariance_of_records, loglik, random_pedigree, tabular

PEDIGREE = pd.DataFrame({"id": range(1, 8), "sire": [0, 0, 1, 1, 4, 5, 5], "dam": [0, 0, 2, 0, 3, 2, 6]})
RECORDS = pd.DataFrame(
    {"animal": range(2, 8), "y1": [10.2, 12.5, 8.9, 11.4, 13.1, 12.0], "y2": [5.1, 6.3, 4.0, None, 5.8, 7.2]}
)
FORMULA = "y1 + y2 ~ 1 + genetic(animal)"
GIVEN = {"genetic(animal)": np.array([[2.25, 0.9], [0.9, 1]]), "residual": np.array([[3, 0.5], [0.5, 1]])}
A = pd.DataFrame(tabular(PEDIGREE.sire - 1, PEDIGREE.dam - 1), index=PEDIGREE.id, columns=PEDIGREE.id)


def model(formula=FORMULA, data=RECORDS, prune=True, **relatives):
    return build_model(read_inputs(formula, data, **(relatives or {"pedigree": PEDIGREE})), prune=prune)


def labels_of(term, slot=0):
    return np.append(term.ids, None)[term.levels[:, slot]].tolist()


@pytest.mark.parametrize(
    ("data", "relatives"),
    [
        (RECORDS, {"pedigree": PEDIGREE}),
        (RECORDS.astype({"animal": float}).iloc[::-1], {"pedigree": PEDIGREE.astype(str).iloc[::-1]}),
        (RECORDS.astype({"animal": "category"}).rename(columns=str.upper), {"pedigree": PEDIGREE[2:]}),
        (RECORDS, {"pedigree": pd.concat([PEDIGREE, pd.DataFrame({"id": range(8, 99), "sire": 7, "dam": 3})])}),
        (RECORDS, {"kinship": A}),
        (RECORDS, {"pedigree": PEDIGREE, "kinship": A.iloc[3:, 3:]}),
    ],
)
@pytest.mark.parametrize("prune", [True, False])
def test_the_worked_example_however_it_is_given(data, relatives, prune):
    prepared = model(data=data, prune=prune, **relatives)
    assert loglik(prepared, GIVEN) == pytest.approx(-16.79092422, abs=1e-8)
    assert prepared.traits == ("y1", "y2") and not prepared.warnings
    whole = max(7, len(relatives.get("pedigree", ())))
    assert len(prepared.random[0].ids) == ((7 if "pedigree" in relatives else 6) if prune else whole)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("gryphon", "bwt_byear_mother"),
        ("gryphon", "bivariate_full"),
        ("mrode_random_regression", "blup_at_given_variances"),
        ("mrode_litter", "blup_at_given_variances"),
        ("wheat", "env1_markers"),
        ("wheat", "env1_kinship"),
    ],
)
def test_reference_likelihoods(folder, name, shared):
    place = shared(f"pedigree/{folder}")
    fit = next(fit for fit in json.loads((place / "reference.json").read_text()) if fit["name"] == name)
    file = fit.get("relationship", "pedigree.csv")
    prepared = model(fit["formula"], place / "records.csv", **{file.split(".")[0]: place / file})
    assert loglik(prepared, fit["components"]) == pytest.approx(fit["loglik"], abs=1e-6)


@pytest.mark.parametrize("unknown", [0, None])
def test_unknown_dams_have_no_effect_and_are_never_pooled(unknown):
    data = RECORDS.assign(dam=[unknown, 2, unknown, 3, 2, 6])
    prepared = model("y1 ~ genetic(animal, dam) + iid(dam)", data)
    genetic, mothers = prepared.random
    assert genetic.labels == ("y1:animal", "y1:dam")
    assert labels_of(genetic, 1) == labels_of(mothers) == [None, "2", None, "3", "2", "6"]
    assert sum("2 record(s) with an unknown 'dam' are kept" in note for note in prepared.notes) == 2
    own, dams = np.eye(7)[1:], np.eye(8)[[0, 2, 0, 3, 2, 6], 1:]
    g, z = np.array([[2, -0.5], [-0.5, 1]]), np.hstack([own, dams])
    found = covariance_of_records(prepared, {"genetic(animal, dam)": g, "iid(dam)": 3, "residual": 1})
    np.testing.assert_allclose(found, z @ np.kron(g, A) @ z.T + 3 * dams @ dams.T + np.eye(6))
    assert labels_of(model("y1 ~ genetic(animal, dam)").random[0], 1) == labels_of(mothers)


def test_zero_is_an_ordinary_level_of_other_factors():
    prepared = model("y1 ~ iid(block:year)", RECORDS.assign(block=[0, 0, 10, 2, None, 2], year=[1, 1, 1, 1, 1, 2]))
    assert prepared.random[0].ids.tolist() == ["0:1", "2:1", "2:2", "10:1"]
    assert prepared.random[0].levels[:, 0].tolist() == [0, 0, 3, 1, -1, 2]


def test_records_outside_the_pedigree_become_founders_unless_most_are():
    prepared = model(data=RECORDS.assign(animal=[2, 3, 4, None, 6, "new"]))
    assert prepared.rows.tolist() == [0, 1, 2, 4, 5] and "dropped 1 with no 'animal'" in prepared.notes[0]
    assert "1 of the 5 ids" in prepared.warnings[0] and "1 added as founders" in " ".join(prepared.notes)
    term = prepared.random[0]
    assert term.relationship.submatrix(term.levels[:, 0])[-1].tolist() == [0, 0, 0, 0, 1]
    with pytest.raises(InputError, match=r"ids do not match.*'002'"):
        model(data=RECORDS.assign(animal=[f"00{i}" for i in range(2, 8)]))


def test_records_outside_a_kinship_matrix_are_dropped():
    prepared = model(kinship=A.iloc[:6, :6])
    assert prepared.rows.tolist() == [0, 1, 2, 3, 4] and "Their records were dropped" in prepared.warnings[0]
    with pytest.raises(InputError, match="ids do not match"):
        model(kinship=A.rename(index="x{}".format, columns="x{}".format))


@pytest.mark.parametrize("prune", [True, False])
def test_groups_enter_the_fixed_design_by_slot_and_function(prune):
    pedigree = PEDIGREE.astype(str).replace("0", "G2")
    pedigree.loc[0, ["sire", "dam"]] = "G1"
    data = pd.concat([RECORDS.assign(age=age, y1=RECORDS.y1 + age, dam=["G2", 2, 0, 3, 2, 6]) for age in (1, 2, 4)])
    first = np.array([1, 0, 0.5, 0.5, 0.5, 0.25, 0.375])
    q = np.vstack([[0, 0], np.column_stack([first, 1 - first])])
    plain = model(data=RECORDS, prune=prune, pedigree=pedigree, groups="G")
    assert plain.fixed.names == ("Intercept", "groups[G1]", "groups[G2]")
    assert plain.fixed.aliased["y1"] == ("groups[G2]",)
    formula = "y1 + y2 ~ only(genetic(animal, dam, basis=legendre(age, 2)), y1)"
    prepared = model(formula, data, prune, pedigree=pedigree, groups="G")
    term, x = prepared.random[0], prepared.fixed.matrix.toarray()
    assert term.labels == ("y1[0]:animal", "y1[1]:animal", "y1[0]:dam", "y1[1]:dam") and term.traits == (0,)
    np.testing.assert_allclose(term.groups.shares, q[term.ids.astype(int)])
    for slot, who in enumerate((data.animal, np.tile([0, 2, 0, 3, 2, 6], 3))):
        for j in range(2):
            np.testing.assert_allclose(x[:, term.groups.columns[slot, j]], q[who] * term.curve.values[:, [j]])
    assert not prepared.fixed.active[prepared.fixed.terms["groups"], 1].any()


def test_pruning_changes_no_covariance_with_markers_dominance_and_a_second_matrix():
    rng = np.random.default_rng(3)
    sire, dam = random_pedigree(rng, 120, reach=60, unknown=0.3)
    pedigree = {"id": np.arange(120) + 1, "sire": sire + 1, "dam": dam + 1}
    markers = pd.DataFrame(rng.integers(3, size=(15, 80)), index=rng.choice(120, 15, replace=False) + 1)
    animals = rng.choice(120, 30, replace=False) + 1
    nest = pd.DataFrame(np.eye(120) + 0.3, index=pedigree["id"], columns=pedigree["id"])
    inputs = read_inputs(
        "y ~ genetic(animal) + dominance(animal) + related(animal, nest)",
        {"animal": animals, "y": rng.normal(size=30)},
        **{"pedigree": pedigree, "markers": markers, "relationships": {"nest": nest}, "blend": 0.2},
    )
    h = relationship_matrix(pedigree=pedigree, markers=markers, ids=animals, blend=0.2).to_numpy()
    d = relationship_matrix(pedigree=pedigree, dominance=True, ids=animals).to_numpy()
    given = {"genetic(animal)": 2, "dominance(animal)": 3, "related(animal, nest)": 5, "residual": 1}
    for prune in (True, False):
        prepared = build_model(inputs, prune=prune)
        assert all((len(term.ids) < 120) == prune for term in prepared.random)
        np.testing.assert_allclose(
            covariance_of_records(prepared, given), 2 * h + 3 * d + 1.5 + 6 * np.eye(30), atol=1e-9
        )


def test_residual_options_and_transformed_traits():
    data = RECORDS.assign(sex=["M", "F", "M", None, "F", "F"], n=[1, 2, 4, 1, 1, 5], age=[1, 2, 3, 4, 5, 9])
    prepared = model(
        "log(y1) + y2 ~ genetic(animal, rank=2) + residual(by=sex, weights=n, basis=legendre(age, 2), rank=1)", data
    )
    assert prepared.traits == ("log(y1)", "y2") and prepared.y[0, 0] == np.log(10.2)
    assert prepared.residual.class_names == ("F", "M") and prepared.residual.classes.tolist() == [1, 0, 1, 0, 0]
    assert prepared.residual.weights.tolist() == [1, 2, 4, 1, 5] and prepared.residual.curve.basis.domain == (1, 9)
    assert prepared.residual.shape == Shape(rank=1, specific=True) and prepared.random[0].shape == Shape()


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y1 ~ genetic(animl)", {}, "Did you mean 'animal'"),
        ("y1 + y2 ~ 1", {"y2": 3.0}, "'y2' is constant.*not estimable"),
        ("y1 + y2 ~ 1", {"y2": 1e200 * RECORDS.y2}, "too large"),
        ("y1 + y2 ~ 1", {"y2": np.nan}, "'y2' has no usable record"),
        ("y1 + y2 ~ 1", {"y2": 1000 * RECORDS.y1 + 1e6}, "'y2' repeats 'y1'.*not estimable"),
        ("log(y1) ~ 1", {"y1": [1, 2, 0, 4, 5, 6]}, "row 2: 'log.y1.' has no finite value.*y1 is 0"),
        ("y1 ~ residual(weights=n)", {"n": [1, 1, 1, 0, 1, 1]}, "row 3.*above 0"),
        ("y1 ~ x", {"x": ["1", "2", "3", "n.d.", "5", "6"]}, "'n.d.'"),
        ("y1 ~ genetic(animal, rank=2)", {}, "at most 1"),
        ("y1 ~ iid(animal, basis=legendre(age, 3))", {"age": [1, 2] * 3}, "at least 3 distinct"),
        ("y1 ~ legendre(animal, 2, domain=(0, 5))", {}, "7 is outside the domain"),
        ("y1 ~ iid(pen)", {"pen": None}, "no record has a level"),
        ("y1 ~ related(animal, nest)", {}, "--relationship nest=FILE"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, changes, message):
    with pytest.raises(InputError, match=message):
        model(formula, RECORDS.assign(**changes))


def test_a_trait_that_is_the_sum_of_others_is_named():
    a, b = np.random.default_rng(0).normal(size=(2, 40))
    with pytest.raises(InputError, match="'total' is an exact combination of 'a', 'b'"):
        model("a + b + total ~ 1", {"a": a, "b": b, "total": a + b})


def test_warnings_of_codes_spellings_and_unused_files():
    y = np.r_[np.random.default_rng(0).normal(50, 2, 30), [-9] * 6]
    warnings = " ".join(model("y ~ sex", {"y": y, "sex": ["M", "F", "m"] * 12}).warnings)
    assert "--na=-9" in warnings and "'M' and 'm'" in warnings and "--pedigree was given" in warnings


@pytest.mark.parametrize(
    ("relatives", "message"),
    [
        ({"tune": True}, "give --pedigree, --kinship or --markers"),
        ({"kinship": A, "markers": A}, "not both"),
        ({"kinship": A, "groups": "G"}, "needs --pedigree"),
        ({"kinship": A.to_numpy()}, "needs ids"),
        ({"pedigree": PEDIGREE, "blend": 2}, "from 0 to 1"),
        ({"pedigree": PEDIGREE, "kinship": 0 * A + 1, "blend": 0}, "larger --blend"),
    ],
)
def test_relationships_that_do_not_go_together(relatives, message):
    with pytest.raises(InputError, match=message):
        model(**relatives)


CLASSES["jaxgen.test_inputs/1"] = f"{__name__}:Holder"


class Holder(Result):
    inputs: Inputs

    def _summary(self):
        return {}


def test_saved_inputs_build_the_same_model_and_take_another_formula(tmp_path):
    inputs = read_inputs(FORMULA, RECORDS.assign(unused=1), pedigree=PEDIGREE, kinship=A.iloc[3:, 3:])
    Holder(inputs=inputs).save(tmp_path / "fit")
    again = load(tmp_path / "fit").inputs
    assert set(again.numbers) == {"y1", "y2"}
    assert loglik(build_model(again), GIVEN) == pytest.approx(-16.79092422, abs=1e-8)
    other = build_model(again.with_formula("z ~ genetic(animal)", {"z": np.arange(6.0)}))
    assert other.y[:, 0].tolist() == list(range(6))
    with pytest.raises(InputError, match="not 'unused'"):
        again.with_formula("y1 ~ unused")


def test_the_shared_flags_reach_a_command_and_guard_its_output(tmp_path):
    received = {}

    @click.command()
    @model_options
    @output_options
    def command(**values):
        received.update(values)

    matrix = tmp_path / "k.csv"
    matrix.write_text("kept")
    flags = ["y ~ 1", "--data", "r.csv", "--pedigree", "p.csv", "--no-tune", "--relationship", f"nest={matrix}"]
    CliRunner().invoke(command, flags, catch_exceptions=False)
    assert received["relatives"] == {"pedigree": "p.csv", "tune": False, "relationships": {"nest": str(matrix)}}
    assert isinstance(CliRunner().invoke(command, [*flags, "--out", str(matrix)]).exception, InputError)
