import jax
import jax.numpy as jnp
import numpy as np

from jaxgen.numerics.optimise import implicit


def test_the_derivative_of_a_weighted_regression_is_that_of_its_closed_form():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8, 3))
    data, change = ({"y": rng.normal(size=8), "weights": rng.uniform(1, 2, 8)} for _ in range(2))

    def squares(theta, data):
        return data["weights"] @ (data["y"] - X @ theta) ** 2

    def closed_form(data):
        return jnp.linalg.solve(X.T * data["weights"] @ X, X.T * data["weights"] @ data["y"])

    @jax.jit
    def both(data):
        theta, expected = jax.jvp(closed_form, (data,), (change,))
        return implicit.optimum_tangent(squares, theta, data, change), expected

    np.testing.assert_allclose(*both(data), atol=1e-8)
