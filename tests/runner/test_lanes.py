import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgen.numerics import dense, small
from jaxgen.numerics.sparse.sweep import NOWHERE, add_at, take, window
from jaxgen.runner.lanes import Loop, run_in_slices, run_loop
from jaxgen.runner.lanes_last import map_last

RNG = np.random.default_rng(0)


def collatz(number):
    return 0 if number == 1 else 1 + collatz(3 * number + 1 if number % 2 else number // 2)


def step(limit, first, state):
    steps, number = state[0], jnp.where(state[0] == 0, first, state[1])
    number = jnp.where(number % 2, 3 * number + 1, number // 2)
    return (steps + 1, number), (number == 1) | (steps + 1 >= limit)


LOOP = Loop(lambda _: (np.int64(0), np.int64(0)), step)


@pytest.mark.parametrize("lanes", [None, 1, 4, 64])
def test_each_item_takes_its_own_steps(lanes):
    numbers, run = np.arange(2, 39), jax.vmap(lambda number, limit: run_loop(LOOP, limit, number, lanes), (0, None))
    expected = np.array([collatz(number) for number in numbers])
    np.testing.assert_array_equal(jax.jit(run)(numbers, 1000), expected)
    nested = jax.jit(jax.vmap(run, (None, 0)))(numbers, np.array([5, 20]))
    np.testing.assert_array_equal(nested, np.minimum(expected, [[5], [20]]))


@pytest.mark.parametrize("lanes", [None, 3, 64])
def test_slices_that_do_not_divide_the_items_give_each_its_own_result(lanes):
    def draw(scale, key):
        return scale * jax.random.bits(key, (2,), np.uint8).astype(int)

    keys = jax.random.split(jax.random.key(0), 10)
    found = jax.jit(jax.vmap(lambda key: run_in_slices(draw, 3, key, lanes)))(keys)
    np.testing.assert_array_equal(found, [draw(3, key) for key in keys])


def test_a_lane_that_has_finished_does_not_wait():
    """27 takes 111 steps, and each 2 takes one."""
    rounds = []

    def counted(limit, first, state):
        jax.debug.callback(lambda _: rounds.append(1), limit)
        return step(limit, first, state)

    run = jax.vmap(lambda number: run_loop(LOOP._replace(step=counted), jnp.array(1000), number, 4))
    assert jax.block_until_ready(run(np.tile([27, 2, 2, 2], 4))).sum() == 4 * 114
    jax.effects_barrier()
    assert 111 <= len(rounds) <= 120


def sparse_pass(shared, x):
    def add(now):
        return now[0] + 1, add_at(now[1], shared["to"], small.times(take(now[1], shared["from"]), window(x, now[0], 4)))

    return lax.while_loop(lambda now: now[0] < shared["steps"], add, (0, x))[1]


SHARED = {"m": RNG.normal(size=(6, 9)), "to": np.array([1, NOWHERE, 1, 4]), "from": np.array([0, 5, 2, 3]), "steps": 2}
FUNCTIONS = {
    "shapes": lambda _, x: (
        jnp.pad(jnp.stack([x[::2, ::-1].T, x[3:].reshape(2, 2, 3)]), 1).cumsum(2)[..., None] * np.ones(2)
    ),
    "reductions": lambda _, x: (x.max((0, 2)), jnp.argmax(x, 0), (x > 0).any(1), jnp.split(x, 2), list(x), x.sum()),
    "small products": lambda _, x: (x @ x.mT, jnp.einsum("iab,ibc->ac", x, x), jnp.einsum("iab,jab->abij", x, x)),
    "shared products": lambda s, x: (jnp.tensordot(s["m"], x, (0, 0)), jnp.tensordot(x, s["m"], (0, 0))),
    "a large product": lambda _, x: (wide := jnp.outer(x, x)) @ wide,
    "a sparse pass": sparse_pass,
    "updates": lambda s, x: lax.dynamic_update_slice_in_dim(x, 2 * x[:2], s["steps"], 0),
    "indices of its own": lambda s, x: (jnp.asarray(s["m"])[jnp.argmax(x) % 6], x.at[jnp.argmin(x[:, 0, 0])].add(1.0)),
    "loops of its own length": lambda _, x: lax.while_loop(lambda y: y.sum() < 99, lambda y: 2 * y, x**2),
    "factors": lambda _, x: [
        factor((a := x.reshape(4, 6)) @ a.T) for factor in (small.inverse_cholesky, dense.cholesky)
    ],
    "a gradient": lambda s, x: (jax.grad(lambda x: small.logdet(x @ x.mT + np.eye(2)).sum())(x), s["m"].sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_last_gives_what_vmap_does(name):
    x = RNG.normal(size=(6, 2, 2, 5))
    found = jax.jit(lambda shared, x: map_last(FUNCTIONS[name], shared, x))(SHARED, x)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], (None, -1), -1))(SHARED, x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11, strict=True), found, expected)
