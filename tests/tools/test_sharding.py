"""Rows sharded over virtual devices. The number of devices is fixed at start-up, so they get their own process."""

import dataclasses
import functools
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract import conditions
from contract.programs import arguments_of
from differences import slope, unrolled
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import by_anderson, close, convex_solution, dense, exchanged_sizes, inf, nan, small, with_plan

import jzot
from jzot._tools.sharding import on_every_device

pytestmark = pytest.mark.slow
DEVICES, M, N = 4, 4 * 1013, 7


@pytest.fixture(scope="module")
def with_devices():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start) as process:
        yield lambda *call: process.submit(*call).result(timeout=900)


def start():
    jax.config.update("jax_num_cpu_devices", DEVICES)
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    ("axes", "form"),
    [("Auto", "dense"), ("Auto", "pairwise"), ("Explicit", "pairwise"), ("Explicit", "limits")],
)
def test_sharded_rows_stay_sharded(axes, form, with_devices):
    with_devices(rows, axes, form)


@pytest.mark.parametrize(("axes", "form"), [("Auto", "dense"), ("Explicit", "pairwise")])
def test_sharded_rows_under_totals(axes, form, with_devices):
    with_devices(rows, axes, form, True)


@pytest.mark.parametrize("case", ["mapped", "mapped_with_limits", "mapped_with_totals", "mapped_with_one_cost"])
def test_shard_map_with_its_default_checks(case, with_devices):
    with_devices(globals()[case])


@pytest.mark.parametrize("form", ["dense", "pairwise"])
def test_answers_from_sharded_rows(form, with_devices):
    with_devices(answers, form)


@pytest.mark.parametrize("case", ["assignments", "mapped_levels", "agreement", "collectives", "errors", "placed"])
def test_what_devices_must_share(case, with_devices):
    with_devices(globals()[case])


def distance(stretch, x, y):
    squared = jnp.sum((x - y) ** 2)
    return jnp.where(squared < 1.2, stretch * squared, jnp.inf)


def rows(axes, form, with_totals=False):
    rng = np.random.default_rng(0)
    x, y, source, target = rng.random((M, 2)), rng.random((N, 2)), rng.random(M), rng.random(N)
    stored = np.asarray(jax.vmap(jax.vmap(distance, (None, None, 0)), (None, 0, None))(1, x, y))
    given = x if form == "pairwise" else stored

    def loss(rows, source):
        stretch = 1 + source.mean()
        cost = jzot.Pairwise(lambda x, y: distance(stretch, x, y), rows, y) if form == "pairwise" else rows
        solution = jzot.solve(problem_of(cost, source))
        return solution.objective + solution.transport_cost, (solution.plan @ y, solution)

    def problem_of(cost, source):
        problem = jzot.Problem(cost, source, target, epsilon=0.002, gamma=100)
        if form == "limits":
            problem = problem.replace(pair_capacity=0.4, source_gamma=1 + source, source_floor=source / 2, floor=100)
        if with_totals:
            by_rows = jzot.Total((source[:, None] > 0.5).astype(int), weights=y[:, 0], capacity=[150, 9999])
            problem = problem.replace(totals=[by_rows, jzot.Total(np.arange(N) % 2, floor=1000)], pair_floor=1e-5)
        return problem

    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType[axes],))):
        shard = functools.partial(jax.device_put, device=NamedSharding(mesh, PartitionSpec("rows")))
        compiled = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True)).lower(*shard((given, source))).compile()
        (_, (product, solution)), gradient = compiled(*shard((given, source)))
        direction = rng.normal(size=given.shape), rng.normal(size=M) * source
        ends = [
            compiled(*shard(jax.tree.map(lambda x, d, t=t: x + t * d, (given, source), direction)))
            for t in (1e-7, -1e-7)
        ]
        plan = np.asarray(dense(solution.plan))
    for array in (*gradient, product, solution.source_potential):
        assert {len(shard.data) for shard in array.addressable_shards} == {M // DEVICES}
    slope = sum(map(np.vdot, jax.device_get(gradient), direction))
    np.testing.assert_allclose(slope, (float(ends[0][0][0]) - float(ends[1][0][0])) / 2e-7, 1e-4)
    full = conditions.in_full(arguments_of(problem_of(stored * (1 + source.mean() * (form == "pairwise")), source)))
    assert max(conditions.kkt_errors(full, jax.device_get(dataclasses.replace(solution, plan=plan)))[:2]) < 1e-9
    close(product, plan @ y)

    sizes = exchanged_sizes(compiled)
    assert N <= max(sizes) <= (M // 16 if with_totals else N * N), sorted(set(sizes))  # groups are summed in lanes


def answers(form):
    rng = np.random.default_rng(0)
    x, y = rng.random((5 * DEVICES, 6)), rng.random((N, 6))

    def run(rows, source):
        cost = jzot.Pairwise(jzot.squared_distance, rows, y) if form == "pairwise" else rows
        solution = by_anderson(problem := jzot.Problem(cost, source, np.ones(N), epsilon=0.1, gamma=1))
        by_rows = jzot.top_k(solution.plan, 2), jzot.extend(problem, solution, cost) @ y
        by_rows = *by_rows, dense(jzot.log_plan(problem, solution))
        others = jzot.top_k(solution.plan.T, 2), jzot.log_plan(problem, solution, [0, 19], [3, 1])
        return by_rows, (*others, jzot.assign(problem, solution))

    stored, ones = ((x[:, None] - y) ** 2).sum(-1), np.ones(len(x))
    given = x if form == "pairwise" else stored, ones
    plan = np.asarray(unrolled(problem := small(stored, ones, np.ones(N), epsilon=0.1)).plan)
    best = [(-np.sort(-each)[:, :2], np.argsort(-each)[:, :2]) for each in (plan, plan.T)]
    whole = jzot.assign(problem, with_plan(plan, 1e-9))
    expected = (best[0], plan @ y, np.log(plan)), (best[1], np.log(plan)[[0, 19], [3, 1]], whole)
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType.Explicit,))):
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

    def loss(run, cost):
        solution = run(jzot.Problem(cost, source, target, epsilon=0.05, gamma=2))
        return solution.transport_cost + solution.objective

    def priced(run, scale):
        problem = jzot.Problem(costs[0], source * scale, target, epsilon=0.05, gamma=np.inf, source_gamma=3)
        return run(problem).target_potential[0]

    numbers = 1.0 + np.arange(2 * DEVICES)
    of_gammas = spread(
        lambda gamma: jzot.solve(jzot.Problem(costs[0], source, target, epsilon=0.05, gamma=gamma)).plan[0, 0]
    )
    assert of_gammas.eval_shape(numbers)[0].shape == numbers.shape  # the checks are made while tracing
    for function, batch, run in (
        (loss, costs, jzot.solve),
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

    problem = jzot.Problem(costs[-1], source, target, epsilon=0.05, gamma=2, **limits)

    def loss(cost):
        solution = jzot.solve(problem.replace(cost=cost), tol=1e-13)
        return solution.transport_cost + solution.objective

    run, directions = spread(loss), rng.normal(size=costs.shape)
    (gradients, values), (plan, objective) = jax.device_get(run(costs)), convex_solution(problem)
    close(values[-1], np.vdot(plan, costs[-1]) + objective, 1e-5)
    close((gradients * directions).sum((1, 2)), slope(lambda x: np.asarray(run(x)[1]), costs, directions, 3e-6), 1e-7)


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
    with jax.set_mesh(mesh := jax.make_mesh((DEVICES,), ("rows",), (AxisType.Explicit,))):
        for pairwise, (last_row, last_mass, options, message) in itertools.product(
            (False, True),
            (
                (1.0, -1.0, {}, r"source\[3\] is -1"),
                (nan, 1.0, {}, r"cost\[3, 0\] is nan. 3 entries"),
                (inf, 1.0, {}, "source 3 .* no allowed target"),
                (1.0, 9.0, {"gamma": inf}, "sums to 12 and target to 3"),
            ),
        ):
            arrays = np.r_[np.ones((3, 3)), [[last_row] * 3]], np.array([1, 1, 1, last_mass])
            rows, source = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("rows")))
            cost = jzot.Pairwise(lambda x, y: x[0] + y, rows, np.zeros(3)) if pairwise else rows
            with pytest.raises(ValueError, match=message):
                by_anderson(small(cost, source, np.ones(3), **options))


def placed():
    """An eager solve stays where the user has put its cost, though it is small enough to be padded."""
    device = jax.devices()[1]
    assert by_anderson(small(jax.device_put(np.eye(3), device), np.ones(3), np.ones(3))).plan.devices() == {device}
