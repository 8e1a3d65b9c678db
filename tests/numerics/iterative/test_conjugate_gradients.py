"""Conjugate gradients and their logarithms against an eigendecomposition."""

import jax
import numpy as np

from jaxgen.numerics.iterative.conjugate_gradients import conjugate_gradients

rng = np.random.default_rng(0)
ROOT = rng.normal(size=(40, 60))
MATRIX, DIAGONAL = ROOT @ ROOT.T / 60 + np.diag(np.geomspace(0.01, 30, 40)), np.geomspace(0.5, 20, 40)[:, None]
RIGHT = rng.normal(size=(40, 4)) * [1, 1e-9, 1e9, 0]


@jax.jit
def solve(matrix, right, most):
    return conjugate_gradients(lambda x: (matrix @ x[0],), lambda r: (r[0] / DIAGONAL,), (right,), 1e-10, most)


def test_columns_of_any_size_get_their_solution_and_both_logarithms():
    found = solve(MATRIX, RIGHT, 200)
    values, vectors = np.linalg.eigh(MATRIX / np.sqrt(DIAGONAL * DIAGONAL.T))
    squares = (vectors.T @ (RIGHT / np.sqrt(DIAGONAL))) ** 2
    assert found.converged
    np.testing.assert_allclose(found.x[0], np.linalg.solve(MATRIX, RIGHT), rtol=1e-6)
    np.testing.assert_allclose(found.log_quadratic, np.log(values) @ squares, rtol=1e-7)
    np.testing.assert_allclose(found.log_quotient, (np.log(values) / values) @ squares, rtol=1e-7)


def test_a_column_does_not_depend_on_its_neighbours():
    alone = solve(MATRIX, RIGHT * [1, 0, 0, 0], 200)
    np.testing.assert_array_equal(alone.x[0][:, 0], solve(MATRIX, RIGHT, 200).x[0][:, 0])


def test_too_few_iterations_an_indefinite_matrix_and_nan_are_all_failures():
    assert not solve(MATRIX, RIGHT, 3).converged
    assert not solve(MATRIX - 2 * np.eye(40), RIGHT, 200).converged
    assert not solve(MATRIX, RIGHT * [1, np.nan, 1, 1], 200).converged
