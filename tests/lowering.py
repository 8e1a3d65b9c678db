"""What a function becomes on a platform that the tests do not have."""

import re
from typing import NamedTuple

import jax


class Lowered(NamedTuple):
    calls: list[tuple[str, int]]  # each library call, with the number of matrices that it takes at once
    loops: int

    def batches(self, name):
        return {count for call, count in self.calls if name in call}


def lowered(function, *args, platform="cuda"):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    text, calls = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module(), []
    for line in text.splitlines():
        if found := re.search(
            r"stablehlo\.(?:custom_call @(\w+)|(triangular_solve|cholesky)).* : \(?tensor<([\dx]*)", line
        ):
            count = 1
            for size in found[3].split("x")[:-3]:
                count *= int(size)
            calls.append((found[1] or found[2], count))
    return Lowered(calls, text.count("stablehlo.while"))


def assert_batched_on_a_gpu(function, items, *args):
    """`vmap` over `items` adds no loop, and no call to a library takes only some of them."""
    count = len(jax.tree.leaves(items)[0])
    alone = lowered(function, jax.tree.map(lambda leaf: leaf[0], items), *args)
    together = lowered(lambda items, *args: jax.vmap(lambda item: function(item, *args))(items), items, *args)
    assert together.loops <= alone.loops
    assert all(name.startswith(("cusolver_", "triangular_solve", "cholesky")) for name, _ in together.calls)
    assert any(size % count == 0 for _, size in together.calls) or not alone.calls
    return together
