"""The fixed design against formulaic's own, and aliasing against dense ranks."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.reml.specification import fixed_aliasing
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=300) for name in ("y", "w", "x")}
    columns |= {"t": rng.uniform(2, 9, 300), "a": rng.choice(list("pqr"), 300), "b": rng.choice(["F", "M"], 300)}
    return pd.DataFrame(columns | {"herd": rng.integers(8, 13, 300)})


def model(formula, data):
    return build_model(read_inputs(formula, data))


def active(design, trait=0):
    return [name for name, kept in zip(design.names, design.active[:, trait], strict=True) if kept]


@pytest.mark.parametrize(
    "effects",
    [
        "1",
        "x + a + C(herd)",
        "0 + a + b",
        "x + C(herd) - 1",
        "a + -1",
        "a * b * x",
        "a:b",
        "0 + a:b:C(herd)",
        "a / x + b",
        "(a + b + x) ** 2 - a:b",
        "log(t) + I(x ** 2) + center(t):b + scale(x)",
        "poly(t, 3) * b",
        "C(a, contr.treatment('q')) * b",
    ],
)
def test_the_design_is_formulaics(effects, data):
    expected = formulaic.model_matrix(effects, data, context={})
    design = model(f"y ~ {effects}", data).fixed
    assert design.names == tuple(expected.columns) and design.active.all()
    np.testing.assert_allclose(design.matrix.toarray(), expected, atol=1e-12)
    assert {term: tuple(columns) for term, columns in design.terms.items()} == {
        str(term).replace("1", "Intercept"): tuple(columns)
        for term, columns in expected.model_spec.term_indices.items()
    }


def test_levels_are_in_natural_order(data):
    design = model("y ~ pen", data.assign(pen="h" + data.herd.astype(str))).fixed
    assert design.names == ("Intercept", "pen[T.h9]", "pen[T.h10]", "pen[T.h11]", "pen[T.h12]")


def test_a_basis_replaces_the_intercept(data):
    design = model("y ~ b + legendre(t, 3, domain=(0, 10))", data).fixed
    expected = np.polynomial.legendre.legvander(data.t / 5 - 1, 2) * np.sqrt([0.5, 1.5, 2.5])
    np.testing.assert_allclose(design.matrix.toarray(), np.column_stack([expected, data.b == "M"]))
    for effects, columns in {"bspline(t, 5) + b": 6, "0 + b + legendre(t, 2)": 3, "b:legendre(t, 3)": 6}.items():
        design = model(f"y ~ {effects}", data).fixed
        assert design.active.shape == (columns, 1) and design.active.all() and "Intercept" not in design.names


def test_only_gives_each_trait_its_own_terms(data):
    data.loc[:9, "x"] = np.nan
    prepared = model("y + w ~ b + only(x, y) + only(legendre(t, 2), w)", data)
    assert active(prepared.fixed, 0) == ["Intercept", "b[T.M]", "x"]
    assert active(prepared.fixed, 1) == ["b[T.M]", "legendre(t, 2)[0]", "legendre(t, 2)[1]"]
    assert np.isnan(prepared.y).sum(axis=0).tolist() == [10, 0] and prepared.fixed.aliased == {"y": (), "w": ()}


def test_aliased_columns_are_named_per_trait(data):
    data = data.assign(region=np.where(data.herd > 10, "N", "S"), w=data.w.where(data.b == "M"))
    prepared = model("y + w ~ region + C(herd) + b", data)
    assert prepared.fixed.aliased == {"y": ("C(herd)[T.12]",), "w": ("C(herd)[T.12]", "b[T.M]")}
    assert "Fixed columns dropped as aliased for y: 'C(herd)[T.12]'." in prepared.notes


@pytest.mark.parametrize("effects", ["x", "0 + x + a", "a * x", "x * t", "legendre(t, 2) + x", "a + a:x"])
def test_a_covariate_far_from_zero_is_kept_as_it_is(effects, data):
    far = data.assign(x=data.x / 10 + 1e6, t=data.t + 1e6)
    design = model(f"y ~ {effects} + copy", far.assign(copy=3 * far.x - 7)).fixed
    assert len(design.aliased["y"]) == 1 and ("copy" in design.aliased["y"] or "a:x" in effects)
    assert design.matrix.max() > 1e6


def test_an_empty_covariate_drops_its_row_and_zero_stays(data):
    data.loc[0, "x"], data.loc[1, "x"] = np.nan, 0
    prepared = model("y ~ x", data)
    assert prepared.rows[:2].tolist() == [1, 2] and "dropped 1 with no 'x'" in prepared.notes[0]


def test_herd_numbers_as_a_slope_are_warned_of(data):
    assert "used as a slope" in model("y ~ herd", data).warnings[0]
    assert not model("y ~ C(herd) + x + age", data.assign(age=data.herd)).warnings
    assert not model("y ~ I(herd)", data).warnings


def test_as_many_effects_as_records_is_refused(data):
    with pytest.raises(InputError, match="300 records and as many fixed effects"):
        model("y ~ C(x)", data)


@pytest.mark.parametrize("absorbing", [1, 10**6])
def test_aliasing_is_that_of_growing_dense_ranks(absorbing, monkeypatch):
    monkeypatch.setattr(fixed_aliasing, "_WORTH_ABSORBING", absorbing)
    monkeypatch.setattr(fixed_aliasing, "_PANEL", 7)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        fine = rng.integers(30, size=70)
        other = rng.integers(4, size=70)
        parts = [np.eye(30)[fine], np.eye(6)[fine // 5], np.eye(3)[fine % 3], np.eye(4)[other], np.eye(10)[fine // 3]]
        parts += [np.ones((70, 1)), rng.normal(size=(70, 2)), (rng.normal(size=30)[fine] + other)[:, None]]
        parts = [parts[i][:, rng.integers(2) :] for i in rng.permutation(len(parts))]
        x, ends = np.hstack(parts), np.cumsum([0, *(part.shape[1] for part in parts)])
        disjoint = [slice(ends[i], ends[i + 1]) for i, part in enumerate(parts) if part.shape[1] > 2]
        ranks = [0, *(np.linalg.matrix_rank(x[:, : j + 1]) if x[:, : j + 1].any() else 0 for j in range(x.shape[1]))]
        assert fixed_aliasing.independent_columns(sp.csr_array(x), disjoint).tolist() == (np.diff(ranks) > 0).tolist()


def test_tens_of_thousands_of_nested_levels():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=100_000), "herd": rng.integers(1000, size=100_000)}
    data |= {"year": rng.integers(20, size=100_000), "x": rng.normal(1e6, 1, 100_000)}
    data["hy"] = 20 * data["herd"] + data["year"]
    for effects in ("C(herd) + C(year) + C(hy) + x", "C(hy) + C(herd) + x", "x + C(herd) * C(year)"):
        assert model(f"y ~ {effects}", data).fixed.active.sum() == len(set(data["hy"])) + 1
