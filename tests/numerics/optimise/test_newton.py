import jax
import jax.numpy as jnp
import numpy as np

from jaxgen.numerics.optimise import newton


@jax.jit
def solve_all(starts, targets, free, limit):
    """A curved valley in the first two parameters; the square of the third should come near `target`."""

    def solve(start, target):
        def misfit(x):
            return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] ** 2 - target])

        def terms(x):
            exact, jacobian = newton.exact_derivatives(lambda x: (misfit(x) ** 2).sum())(x), jax.jacfwd(misfit)(x)
            information = 2 * jacobian.T @ jacobian
            return exact._replace(information=information, curvature=exact.curvature - information)

        return newton.minimise(terms, start, free=free, max_evaluations=limit, tolerance=1e-14)

    return jax.vmap(solve)(starts, targets)


STARTS = np.array([[-1.2, 1, 1], [-1.2, 1, 1], [1, 1, 0.0], [np.nan, 1, 1]])
TARGETS = np.array([4.0, -1, 4, 4])


def test_reaches_interior_and_boundary_minima_and_leaves_a_saddle():
    found = solve_all(STARTS, TARGETS, np.ones(3, bool), 200)
    assert found.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(np.abs(found.theta[:3]), [[1, 1, 2], [1, 1, 0], [1, 1, 2]], atol=1e-6)
    assert found.status[3] == newton.NOT_FINITE


def test_held_parameters_stay_and_a_short_run_says_so():
    found = solve_all(STARTS, TARGETS, np.array([False, True, True]), 200)
    np.testing.assert_allclose(found.theta[0], [-1.2, 1.44, 2], atol=1e-6)
    assert solve_all(STARTS, TARGETS, np.ones(3, bool), 3).status[0] == newton.OUT_OF_EVALUATIONS
