"""A job for the replicate runner, shared with the processes that its tests start."""

import jax
import jax.numpy as jnp


def walk(key, step):
    """A loop whose length differs between replicates, as an optimiser's does."""
    start = jax.random.normal(key, (2,))
    end, steps = jax.lax.while_loop(
        lambda state: state[0].sum() < 3, lambda state: (state[0] + step, state[1] + 1), (start, jnp.int32(0))
    )
    return {"end": jnp.sin(end), "steps": steps, "far": steps > 10}
