"""Rows sharded over virtual devices. The number of devices is fixed at start-up, so they get their own process."""

import functools
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import slope, unrolled
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import by_anderson, close, dense, exchanged_sizes

import jzot
from jzot._tools.sharding import on_every_device

DEVICES, M, N = 4, 4 * 1013, 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "form"),
    [("Auto", "dense"), ("Auto", "pairwise"), ("Explicit", "pairwise"), ("Explicit", "limits")],
)
def test_sharded_rows_stay_sharded(axes, form):
    in_own_process("rows", axes, form)


@pytest.mark.slow
@pytest.mark.parametrize(("axes", "form"), [("Auto", "dense"), ("Explicit", "pairwise")])
def test_sharded_rows_under_totals(axes, form):
    in_own_process("rows", axes, form, "with totals")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["mapped", "mapped_with_limits", "mapped_with_totals", "mapped_with_one_cost"])
def test_shard_map_with_its_default_checks(case):
    in_own_process(case)


@pytest.mark.slow
@pytest.mark.parametrize(("axes", "form"), [("Explicit", "dense"), ("Explicit", "pairwise")])
def test_answers_from_sharded_rows(axes, form):
    in_own_process("answers", axes, form)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["assignments", "mapped_levels", "agreement"])
def test_what_devices_must_share(case):
    in_own_process(case)


@pytest.mark.slow
def test_collectives_in_a_cost_fn():
    in_own_process("collectives")


@pytest.mark.slow
def test_errors_on_an_explicit_mesh():
    in_own_process("errors")


def in_own_process(*arguments):
    result = subprocess.run([sys.executable, __file__, *arguments], capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


def distance(stretch, x, y):
    squared = jnp.sum((x - y) ** 2)
    return jnp.where(squared < 1.2, stretch * squared, jnp.inf)


def rows(axes, form, with_totals=False):
    rng = np.random.default_rng(0)
    x, y, source, target = rng.random((M, 2)), rng.random((N, 2)), rng.random(M), rng.random(N)
    given = (
        x if form == "pairwise" else np.asarray(jax.vmap(jax.vmap(distance, (None, None, 0)), (None, 0, None))(1, x, y))
    )

    def loss(rows, source):
        stretch = 1 + source.mean()
        cost = jzot.Pairwise(lambda x, y: distance(stretch, x, y), rows, y) if form == "pairwise" else rows
        problem = jzot.Problem(cost, source, target, epsilon=0.002, gamma=100)
        if form == "limits":
            problem = problem.replace(pair_capacity=0.4, source_gamma=1 + source, source_floor=source / 2, floor=100)
        if with_totals:
            by_rows = jzot.Total((source[:, None] > 0.5).astype(int), weights=y[:, 0], capacity=[150, 9999])
            problem = problem.replace(totals=[by_rows, jzot.Total(np.arange(N) % 2, floor=1000)], pair_floor=1e-5)
        solution = jzot.solve(problem)
        return solution.objective + solution.transport_cost, (solution.plan @ y, solution.source_potential)

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    expected = gradient(given, source)
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType[axes],))):
        sharded = jax.device_put((given, source), NamedSharding(mesh, PartitionSpec("rows")))
        compiled = gradient.lower(*sharded).compile()
        results = compiled(*sharded)
    for got, wanted in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        assert {len(shard.data) for shard in got.addressable_shards} == {M // DEVICES}
        np.testing.assert_allclose(got, wanted, atol=1e-6)

    sizes = exchanged_sizes(compiled)
    assert N <= max(sizes) <= (M // 16 if with_totals else N * N), sorted(set(sizes))  # groups are summed in lanes


def answers(axes, form):
    rng = np.random.default_rng(0)
    x, y = rng.random((5 * DEVICES, 6)), rng.random((N, 6))

    def run(rows, source):
        cost = jzot.Pairwise(jzot.squared_distance, rows, y) if form == "pairwise" else rows
        solution = by_anderson(problem := jzot.Problem(cost, source, np.ones(N), epsilon=0.1, gamma=1))
        by_rows = jzot.top_k(solution.plan, 2), jzot.extend(problem, solution, cost) @ y
        by_rows = *by_rows, dense(jzot.log_plan(problem, solution))
        others = jzot.top_k(solution.plan.T, 2), jzot.log_plan(problem, solution, [0, 19], [3, 1])
        return by_rows, (*others, jzot.assign(problem, solution))

    given = x if form == "pairwise" else ((x[:, None] - y) ** 2).sum(-1), np.ones(len(x))
    expected = jax.jit(run)(*given)
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType[axes],))):
        results = jax.jit(run)(*jax.device_put(given, NamedSharding(mesh, PartitionSpec("rows"))))
    close(results, expected, 1e-7)
    assert {len(shard.data) for leaf in jax.tree.leaves(results[0]) for shard in leaf.addressable_shards} == {5}


def spread(function):
    """The gradient and the value of each member of a batch, of which each device has a part."""
    mesh, spec = jax.make_mesh((DEVICES,), ("batch",), (AxisType.Auto,)), PartitionSpec("batch")

    def total(batch):
        values = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec)(batch)
        return values.sum(), values

    return jax.jit(jax.grad(total, has_aux=True))


def mapped():
    """Only some of the problems' arguments differ, and the others are closed over."""
    rng = np.random.default_rng(0)
    costs, source, target = rng.random((2 * DEVICES, 6, 5)), rng.random(6), rng.random(5)

    def loss(run, cost, gamma=2.0):
        solution = run(jzot.Problem(cost, source, target, epsilon=0.05, gamma=gamma))
        return solution.transport_cost + solution.objective

    def priced(run, scale):
        problem = jzot.Problem(costs[0], source * scale, target, epsilon=0.05, gamma=np.inf, source_gamma=3)
        return run(problem).target_potential[0]

    numbers = 1.0 + np.arange(2 * DEVICES)
    for function, batch, run in (
        (loss, costs, jzot.solve),
        (lambda run, gamma: loss(run, costs[0], gamma), numbers, jzot.solve),
        (priced, numbers, by_anderson),
    ):
        expected = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(function, unrolled))))(batch)
        close(spread(functools.partial(function, functools.partial(run, tol=1e-13)))(batch)[::-1], expected, 1e-7)


def mapped_with_totals():
    mapped_with_limits(pair_floor=1e-4, totals=[jzot.Total(np.arange(260) % 3, capacity=[0.5, 9, 9])])


def mapped_with_limits(**others):
    rng = np.random.default_rng(0)
    costs, source, target = rng.random((2 * DEVICES, 6, 260)), rng.random(6), rng.random(260)
    limits = {"pair_capacity": 0.02, "source_gamma": 3, "source_capacity": 0.9} | others

    def loss(cost):
        solution = jzot.solve(jzot.Problem(cost, source, target, epsilon=0.05, gamma=2, **limits), tol=1e-13)
        return solution.transport_cost + solution.objective

    alone, directions = jax.jit(loss), rng.normal(size=costs.shape)
    for cost, direction, gradient, value in zip(costs, directions, *jax.device_get(spread(loss)(costs)), strict=True):
        close((value, np.vdot(gradient, direction)), (alone(cost), slope(alone, cost, direction, 3e-6)), 1e-7)


def mapped_with_one_cost():
    """The devices' losses differ in size, and their gradients add up."""
    rng, mesh = np.random.default_rng(0), jax.make_mesh((DEVICES,), ("batch",), (AxisType.Auto,))
    cost, sources, weights = rng.random((6, 5)), rng.random((DEVICES, 6)), rng.normal(size=(DEVICES, 6, 5))
    weights *= np.geomspace(0.1, 10, DEVICES)[:, None, None]

    def total(cost, run, over_batch):
        def loss(source, weights):
            return jnp.vdot(run(jzot.Problem(cost, source, np.ones(5), epsilon=0.1, gamma=2)).plan, weights)

        return over_batch(jax.vmap(loss))(sources, weights).sum()

    gradient, spec = jax.jit(jax.grad(total), static_argnums=(1, 2)), PartitionSpec("batch")
    over_devices = functools.partial(jax.shard_map, mesh=mesh, in_specs=spec, out_specs=spec)
    close(gradient(cost, by_anderson, over_devices), gradient(cost, unrolled, lambda loss: loss))


def collectives():
    """Each device has some of the coordinates, and an epsilon that takes it another number of sweeps."""
    rng, epsilons = np.random.default_rng(0), np.geomspace(0.1, 10, DEVICES)
    x, y = rng.normal(size=(DEVICES, 6, 2)), rng.normal(size=(DEVICES, 5, 2))
    mesh, spec = jax.make_mesh((DEVICES,), ("parts",), (AxisType.Auto,)), PartitionSpec("parts")

    def loss(cost, epsilon):
        return by_anderson(jzot.Problem(cost, np.ones(6), np.ones(5), epsilon=epsilon, gamma=5)).transport_cost

    def own(x, y, epsilon):
        return loss(jzot.Pairwise(lambda x, y: jax.lax.pmean(((x - y) ** 2).sum(), "parts"), x, y), epsilon)

    mapped = jax.shard_map(jax.vmap(own), mesh=mesh, in_specs=spec, out_specs=spec)
    expected = [loss(((x[:, :, None] - y[:, None]) ** 2).sum(-1).mean(0), epsilon) for epsilon in epsilons]
    for function in (jax.pmap(own, "parts"), jax.jit(mapped)):
        np.testing.assert_allclose(function(x, y, epsilons), expected, atol=1e-7)


def assignments():
    """Half of the devices find one matching, and half the other."""

    def whole(cost):
        return jzot.assign(
            problem := jzot.Problem(cost, [1] * 4, [1] * 4, epsilon=1, gamma=np.inf), by_anderson(problem)
        )

    def loss(w, costs):
        return jax.lax.pmean((w * whole(costs[0])).sum(), "batch")

    costs, spec = -np.stack([np.eye(4), np.eye(4)[::-1]] * (DEVICES // 2)), PartitionSpec("batch")
    for axes in AxisType.Auto, AxisType.Explicit:
        with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("batch",), (axes,))):
            batch, rows = jax.device_put((costs, costs[0]), NamedSharding(mesh, spec))
            mapped = jax.shard_map(loss, in_specs=(PartitionSpec(), spec), out_specs=PartitionSpec())
            close(jax.jit(jax.grad(mapped))(np.ones((4, 4)), batch), -costs.mean(0), 0)
            result = jax.jit(whole)(rows)
            close(
                (result.sum(), result + rows, jax.jit(lambda rows: whole(rows).sum(0))(rows)), (4, 0 * rows, [1] * 4), 0
            )


def mapped_levels():
    def crossing(scale):
        problem = jzot.Problem(scale * np.array([[0, 1], [3, 0]]), [1, 1], [1, 1], epsilon=0.1, gamma=np.inf)
        return jzot.log_plan(problem, by_anderson(problem), 0, 1)

    scales = np.geomspace(0.01, 10, DEVICES)
    close(spread(crossing)(scales), (-20 / (1 + np.exp(-20 * scales)), -np.logaddexp(0, 20 * scales)))


def agreement():
    """Devices that add a scatter's terms in different orders get different results."""

    def uneven(values):
        index = jax.pure_callback(lambda _: np.float64(next(counter)), jax.ShapeDtypeStruct((), float), values)
        return values + index

    counter, mesh = itertools.count(), jax.make_mesh((DEVICES,), ("rows",), (AxisType.Auto,))
    values = jax.device_put(np.zeros(3), NamedSharding(mesh, PartitionSpec()))
    for agreed, count in ((False, DEVICES), (True, 1)):
        result = jax.jit(functools.partial(on_every_device, uneven, agreed=agreed))(values)
        assert len({float(shard.data[0]) for shard in result.addressable_shards}) == count


def errors():
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",))):
        source = np.where(np.arange(8) == 5, -1.0, 1)
        cost, source = jax.device_put((np.ones((8, 3)), source), NamedSharding(mesh, PartitionSpec("rows")))
        with pytest.raises(ValueError, match=r"source\[5\] is -1"):
            jzot.solve(jzot.Problem(cost, source, np.ones(3), epsilon=1, gamma=1))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
