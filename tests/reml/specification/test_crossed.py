"""Aliasing and least squares with several large factors, against dense algebra and designs whose rank is known."""

import numpy as np
import pytest
import scipy.sparse as sp

from jaxgen.core.errors import InputError
from jaxgen.reml.estimation.moment_estimates import least_squares_solver
from jaxgen.reml.results.wald.hypotheses import TraitDesign
from jaxgen.reml.results.wald.span import Span
from jaxgen.reml.specification import fixed_aliasing
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.crossed import least_squares
from jaxgen.reml.specification.inputs import read_inputs


@pytest.fixture(params=[3, 150], ids=["band", "plain"])
def all_is_large(request, monkeypatch):
    monkeypatch.setattr(fixed_aliasing, "_MOST_DENSE", 10)
    monkeypatch.setattr(fixed_aliasing, "_WORTH_ABSORBING", 8)
    monkeypatch.setattr(least_squares, "_WORTH_ABSORBING", 8)
    monkeypatch.setattr(least_squares, "_PLAIN_STEPS", request.param)
    monkeypatch.setattr(least_squares, "DENSE_CELLS", 0)


def tangled(seed, n=150):
    """Factors that are nested, crossed, sums of others and mostly of one record, and covariates, in a random order."""
    rng = np.random.default_rng(seed)
    a, b, few, rare = *rng.integers([[30], [25], [4]], size=(3, n)), np.minimum(rng.geometric(0.06, n), 59)
    parts = [np.eye(codes.max() + 1)[codes] for codes in (a, b, few, rare, a // 3, a + b, a // 3 * 4 + few)]
    parts += [np.ones((n, 1)), rng.normal(20, 1, (n, 2)), parts[1] * rng.normal(3, 1, (n, 1))]
    parts += [(rng.normal(size=25)[b] + rng.normal(size=60)[rare])[:, None]]
    parts = [parts[i][:, rng.integers(2) :] for i in rng.permutation(len(parts))[: rng.integers(4, 10)]]
    ends = np.cumsum([0, *(part.shape[1] for part in parts)])
    return np.hstack(parts), [slice(*ends[i : i + 2]) for i, part in enumerate(parts) if part.shape[1] > 2]


def gram_schmidt(x):
    basis, kept = np.zeros((len(x), 0)), []
    for column in x.T:
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        kept.append(bool(np.linalg.norm(left) > 1e-8 * np.linalg.norm(column)))
        basis = np.c_[basis, left / np.linalg.norm(left)] if kept[-1] else basis
    return kept, basis


def test_the_columns_dropped_are_those_of_gram_schmidt(all_is_large):
    for seed in range(8):
        x, runs = tangled(seed)
        assert fixed_aliasing.independent_columns(sp.csr_array(x), runs).tolist() == gram_schmidt(x)[0]


def test_projections_are_those_of_an_orthonormal_basis(all_is_large):
    for seed in range(8):
        x, runs = tangled(seed, 300)
        y, basis = np.random.default_rng(seed).normal(size=(300, 2)), gram_schmidt(x)[1]
        span = Span(sp.csr_array(x), [np.arange(x.shape[1])[run] for run in runs], dependent=True, most_dense=10)
        np.testing.assert_allclose(span.residuals(y), y - basis @ (basis.T @ y), atol=1e-8)
        np.testing.assert_allclose(x @ span.solve(x.T @ y), basis @ (basis.T @ y), atol=1e-8)


def test_without_convergence_aliasing_is_still_exact_and_a_span_says_so(all_is_large, monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_STEPS", 2)
    x, runs = tangled(1)
    assert fixed_aliasing.independent_columns(sp.csr_array(x), runs).tolist() == gram_schmidt(x)[0]
    span = Span(sp.csr_array(x), [np.arange(x.shape[1])[run] for run in runs], dependent=True, most_dense=10)
    with pytest.raises(InputError, match="linked by too few records"):
        span.residuals(np.arange(150.0)[:, None])


def test_runs_of_columns_are_found_from_the_matrix_alone():
    x = np.hstack([np.ones((12, 1)), np.eye(4)[np.arange(12) % 4], np.eye(3)[np.arange(12) % 3][:, 1:]])
    assert [run.tolist() for run in least_squares.disjoint_runs(sp.csr_array(x))] == [[0], [1, 2, 3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("effects", "aliased"),
    [
        ("C(a) + C(b) + C(c)", ()),
        ("C(a) + C(chain)", ()),
        ("C(a) + C(apart)", ("C(apart)[T.4999]",)),
        ("z + C(a) + C(b)", ("C(b)[T.4999]",)),
        ("C(age) + C(a) + C(year)", ("C(year)[T.5004]",)),
    ],
)
def test_thousands_of_crossed_levels_in_little_memory(effects, aliased, monkeypatch):
    monkeypatch.setenv("JAXGEN_MEMORY_GIB", "0.1")
    rng = np.random.default_rng(0)
    age, a = np.divmod(np.arange(60_000), 5000)
    age, (b, c) = age // 2, rng.permuted([a, a], axis=1)
    data = {"a": a, "b": b, "c": c, "age": age, "year": a + age, "chain": a + age % 2, "y": rng.normal(size=60_000)}
    data |= {"apart": b % 2500 + a // 2500 * 2500, "z": rng.normal(size=5000)[a] + rng.normal(size=5000)[b]}
    fixed = build_model(read_inputs(f"y ~ {effects}", data)).fixed
    assert fixed.aliased["y"] == aliased
    columns = np.flatnonzero(fixed.active)
    truth = rng.normal(size=(len(columns), 1))
    exact = fixed.matrix[:, columns] @ truth
    np.testing.assert_allclose(least_squares_solver(fixed.matrix, columns)(exact), truth, atol=1e-3)
    span = TraitDesign(fixed, np.arange(60_000), fixed.active[:, 0], aliased).span
    assert np.abs(span.residuals(exact)).max() < 1e-7
