"""A fixed point found by a loop, against the same function in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgen.numerics import dense, small
from jaxgen.numerics.envelope import with_envelope
from tests.lowering import assert_batched_on_a_gpu, lowered

A, B = np.array([2.0, 3.0]), np.array([0.5, -1.0])


class Least(NamedTuple):
    value: jax.Array
    x: jax.Array


def criterion(x, a, b):
    return (a * jnp.exp(x) - jnp.exp(b) * x).sum()


def solve(a, b, steps):
    x = lax.fori_loop(0, steps, lambda _, x: x - 1 + jnp.exp(b - x) / a, jnp.zeros(2))
    return Least(criterion(x, a, b), x)


def by_loop(a, b):
    return with_envelope(solve, lambda moved, _, found: criterion(found.x, *moved[:2]), a, b, jnp.array(40))


def closed(a, b):
    return criterion(b - jnp.log(a), a, b)


forward, reverse = jax.jacfwd, jax.jacrev
WAYS = {
    "reverse twice": lambda f: reverse(reverse(f, (0, 1)), (0, 1)),
    "one argument, then the other": lambda f: reverse(reverse(f, 0), 1),
    "reverse over forward": lambda f: reverse(forward(f, 1), (0, 1)),
    "the value beside the gradient": lambda f: reverse(jax.value_and_grad(f, 0), 1),
    "reverse three times": lambda f: reverse(reverse(reverse(f, 0), 1), (0, 1)),
    "mixed, four times": lambda f: forward(reverse(forward(reverse(f, 1), 0), 1), 0),
    "a batch inside": lambda f: reverse(
        reverse(lambda a, b: jax.vmap(reverse(f, 1), (0, None))(a * A[:, None], b), 1), 0
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_derivatives_of_any_order_in_both_modes(way):
    found, expected = (jax.jit(WAYS[way](function))(A, B) for function in (by_loop, closed))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)


@pytest.mark.parametrize(
    ("function", "call"),
    [(dense.cholesky, "potrf|cholesky"), (small.inverse_cholesky, "potrf|cholesky"), (small.eigh, "syevd")],
)
def test_a_gpu_takes_64_matrices_in_one_call_and_a_cpu_never_does(function, call):
    matrices = np.tile(np.eye(20), (64, 1, 1))
    gpu, cpu = assert_batched_on_a_gpu(function, matrices), lowered(jax.vmap(function), matrices, platform="cpu")
    assert gpu.loops == 0 and set.union(*map(gpu.batches, call.split("|"))) == {64}
    assert cpu.loops == 1 and cpu.batches("lapack") <= {1}
