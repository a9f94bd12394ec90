"""Rows sharded over virtual devices. The number of devices is fixed at start-up, so they get their own process."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jzot

DEVICES, M, N = 4, 4 * 1013, 7


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
@pytest.mark.parametrize("form", ["dense", "pairwise"])
def test_sharded_rows_stay_sharded(axes, form):
    result = subprocess.run([sys.executable, __file__, axes, form], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def distance(stretch, x, y):
    squared = jnp.sum((x - y) ** 2)
    return jnp.where(squared < 1.2, stretch * squared, jnp.inf)


def check(axes, form):
    rng = np.random.default_rng(0)
    x, y, source, target = rng.random((M, 2)), rng.random((N, 2)), rng.random(M), rng.random(N)
    rows = (
        x if form == "pairwise" else np.asarray(jax.vmap(jax.vmap(distance, (None, None, 0)), (None, 0, None))(1, x, y))
    )

    def loss(rows, source):
        stretch = 1 + source.mean()
        cost = jzot.Pairwise(lambda x, y: distance(stretch, x, y), rows, y) if form == "pairwise" else rows
        solution = jzot.solve(jzot.Problem(cost, source, target, epsilon=0.002, gamma=100))
        return solution.objective + solution.transport_cost, (solution.plan @ y, solution.source_potential)

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    expected = gradient(rows, source)
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType[axes],))):
        sharded = jax.device_put((rows, source), NamedSharding(mesh, PartitionSpec("rows")))
        compiled = gradient.lower(*sharded).compile()
        results = compiled(*sharded)
    for got, wanted in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        assert {len(shard.data) for shard in got.addressable_shards} == {M // DEVICES}
        np.testing.assert_allclose(got, wanted, atol=1e-6)

    exchanges = re.findall(
        r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\(", compiled.as_text()
    )
    sizes = [
        np.prod([int(size) for size in re.findall(r"\d+", shape)])
        for shape in re.findall(r"\[.*?\]", str(exchanges)[1:])
    ]
    assert N <= max(sizes) <= N * N, exchanges


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_enable_x64", True)
    check(*sys.argv[1:])
