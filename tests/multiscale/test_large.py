"""Large clouds. Most tests lower the size from which pairs are sampled, so that NumPy can check every pair."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import exchanged_sizes, largest_array, optimised, stack

import jzot
from jzot import Status
from jzot._derivatives import linear
from jzot._multiscale import eligibility, rounds
from jzot._multiscale.sample import Sample, sample_size
from jzot._solver.dual.setup import Setup

pytestmark = pytest.mark.slow
M, N, TOL = 1600, 1200, 1e-3
REPORTS = []


@pytest.fixture
def sampling(monkeypatch, float32):
    monkeypatch.setattr(eligibility, "is_large", lambda m, n: m * n >= 10**6)


def distance(x, y):
    """Points meet only within their label, and each has a toll."""
    return jnp.where(x[1] == y[1], jzot.squared_distance(x[0], y[0]) + x[2] + y[2], jnp.inf)


def clouds(x=None, y=None, labels=(0, 0), tolls=(0, 0), **changes):
    rng = np.random.default_rng(0)
    points = rng.random((M, 2)) if x is None else x, rng.random((N, 2)) ** 1.5 if y is None else y
    sides = [
        (np.float32(at), np.broadcast_to(np.int32(label), len(at)), np.broadcast_to(np.float32(toll), len(at)))
        for at, label, toll in zip(points, labels, tolls, strict=True)
    ]
    arguments = {"source": np.full(M, 3.0), "target": np.full(N, 4.0), "epsilon": 5e-4, "gamma": np.inf}
    return jzot.Problem(jzot.Pairwise(distance, *sides), **arguments | changes)


def costs(problem):
    (x, x_label, x_toll), (y, y_label, y_toll) = jax.tree.map(np.float64, (problem.cost.x, problem.cost.y))
    squares = ((x[:, None] - y[None]) ** 2).sum(-1) + x_toll[:, None] + y_toll[None]
    return np.where(x_label[:, None] == y_label[None], squares, np.inf)


def true_residual(problem, solution):
    """That of Lemma 2, from the potentials alone, in float64."""
    f, g = np.float64(solution.source_potential), np.float64(solution.target_potential)
    epsilon = float(problem.epsilon)
    with np.errstate(invalid="ignore"):
        plan = np.nan_to_num(np.exp((f[:, None] + g[None] - costs(problem)) / epsilon))
    np.testing.assert_allclose(solution.target_marginal, plan.sum(0), rtol=5e-3, atol=1e-6)
    missed = 0
    for total, potential, mass, gamma, floor, capacity in (
        (plan.sum(1), f, problem.source, problem.source_gamma, problem.source_floor, problem.source_capacity),
        (plan.sum(0), g, problem.target, problem.gamma, problem.floor, problem.capacity),
    ):
        logs, gamma = np.where(np.asarray(mass) > 0, potential / epsilon, 0), float(gamma)
        wanted = total * np.exp(-logs) if gamma == 0 else np.float64(mass) * np.exp(-logs / gamma)
        missed += abs(total - (wanted if capacity is None else wanted.clip(floor, capacity))).sum()
    return missed / plan.sum()


def report(iterations, residual):
    REPORTS.append((iterations, residual))


@optimised
def _run(problem, init, tol, max_iter):
    return jzot.solve(problem, init=init, tol=tol, max_iter=max_iter, progress=report)


def run(problem, init=None, tol=TOL, max_iter=5000):
    """One program for all problems without limits."""
    REPORTS.clear()
    solution = _run(problem, jnp.zeros(N) if init is None else jnp.asarray(init, "float32"), tol, max_iter)
    jax.effects_barrier()
    return solution


def clusters(counts, seed):
    centres = np.array([[0, 0], [1, 0], [0, 1.5], [1.2, 1]])
    return centres.repeat(counts, axis=0) + 0.05 * np.random.default_rng(seed).normal(size=(sum(counts), 2))


def with_outliers(size, seed):
    points = np.random.default_rng(seed).random((size, 2))
    return points + 4 * (np.arange(size)[:, None] < 4) * np.random.default_rng(seed).normal(size=(size, 2))


def grid(rows, columns):
    return np.indices((rows, columns)).reshape(2, -1).T / [[rows, columns]]


def uneven(size, seed, spread=2):
    mass = np.exp(spread * np.random.default_rng(seed).normal(size=size))
    return mass / mass.sum()


def repeated(size, seed):
    return np.resize(np.random.default_rng(seed).random((16, 2)), (size, 2))


def rare_labels(size, each):
    return (np.arange(size) // each).clip(max=99)


def padded(size):
    return np.where(np.arange(size)[:, None] % 4 == 0, np.nan, np.random.default_rng(size).random((size, 2)))


CASES = {
    "plain": lambda: clouds(),
    "flexible targets": lambda: clouds(gamma=100.0),
    "flexible sides": lambda: clouds(gamma=300.0, source_gamma=100.0, target=np.full(N, 7.0)),
    "sharp": lambda: clouds(epsilon=3e-5),
    "diffuse": lambda: clouds(epsilon=2e-2),
    "mass crosses gaps": lambda: clouds(clusters([400] * 4, 0), clusters([150, 250, 350, 450], 1)),
    "little mass crosses gaps": lambda: clouds(clusters([400] * 4, 0), clusters([295, 305, 298, 302], 1)),
    "no mass crosses gaps": lambda: clouds(clusters([400] * 4, 0), clusters([300] * 4, 1)),
    "outliers": lambda: clouds(with_outliers(M, 1), with_outliers(N, 2), epsilon=2e-3),
    "sorted grids": lambda: clouds(grid(40, 40), grid(30, 40) ** 1.5),
    "uneven masses": lambda: clouds(source=uneven(M, 1), target=uneven(N, 2)),
    "a few points hold most mass": lambda: clouds(source=uneven(M, 1, 3), target=uneven(N, 2, 3), epsilon=1e-3),
    "duplicates": lambda: clouds(repeated(M, 1), repeated(N, 2), epsilon=1e-3),
    "paired by their order": lambda: clouds(
        grid(40, 40), grid(40, 40)[:N] + 1e-3, source=3 * (np.arange(M) < N), target=np.full(N, 3.0)
    ),
    "classes": lambda: clouds(labels=(np.arange(M) % 5, np.arange(N) * 5 // N)),
    # Most of these classes have points on one side only of a subsample.
    "infeasible subsample": lambda: clouds(labels=(rare_labels(M, 4), rare_labels(N, 3)[::-1])),
    "padding": lambda: clouds(
        padded(M), padded(N), source=np.resize([0, 3, 3, 3], M), target=np.resize([0, 4, 4, 4], N)
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_few_sweeps_meet_tol_on_every_pair(case, sampling):
    problem = CASES[case]()
    solution = run(problem)
    assert solution.converged and solution.iterations <= 12
    # Float32 potentials are rounded by this much.
    rounding = 1e-7 * np.median(abs(solution.source_potential[problem.source > 0])) / problem.epsilon
    assert true_residual(problem, solution) == pytest.approx(float(solution.residual), abs=1e-4 + float(rounding))


def test_a_source_keeps_pairs_in_most_clusters(float32):
    """Otherwise the surrogates of some 30,000 points fail to move mass across the gaps."""
    counts = [150, 250, 350, 450]
    problem = jzot._costs.without_closure(clouds(clusters([400] * 4, 0), clusters(counts, 1)))
    sample = jax.jit(lambda problem: Sample.of(Setup.of(problem), jnp.zeros(N), jnp.int32(0)))(problem)
    reached = np.zeros((M, 4), bool)
    reached[sample.rows, np.arange(4).repeat(counts)[sample.columns]] = True
    assert reached.mean() > 0.85  # with distant pairs at random, it is three quarters


def test_the_default_tolerance(sampling):
    problem = clouds(epsilon=2e-3)
    solution = run(problem, tol=1e-5)
    assert solution.converged and solution.iterations <= 8 and true_residual(problem, solution) < 2e-5


def test_progress_moves_at_each_pass(sampling):
    solution = run(clouds())
    assert {iterations for iterations, _ in REPORTS} == set(range(solution.iterations + 1))
    assert len(REPORTS) > solution.iterations + 2 and REPORTS[-1][1] == solution.residual


def test_a_good_start_is_kept_and_a_bad_one_dropped(sampling):
    problem = clouds()
    cold = run(problem)
    assert run(problem, init=cold.target_potential).iterations == 0
    lost = run(problem, init=np.random.default_rng(0).random(N))
    assert lost.converged and lost.iterations <= cold.iterations + 2


@pytest.mark.parametrize("max_iter", [0, 1])
def test_a_spent_budget_reports_the_true_residual(max_iter, sampling):
    solution = run(problem := clouds(), max_iter=max_iter)
    assert (solution.status, solution.iterations) == (Status.MAX_ITER, max_iter)
    assert true_residual(problem, solution) == pytest.approx(float(solution.residual), rel=0.01)


def test_an_easy_problem_takes_no_sample(sampling):
    solution = run(problem := clouds(epsilon=0.5))
    assert solution.converged and true_residual(problem, solution) < TOL
    assert len(REPORTS) == solution.iterations + 2 and np.isfinite(REPORTS).all()


def test_a_cloud_and_its_shuffled_copy_take_no_sample(sampling):
    x, order = np.random.default_rng(0).random((M, 2)), np.random.default_rng(1).permutation(N)
    solution = run(clouds(x, x[order], source=3 * (np.arange(M) < N), target=np.full(N, 3.0), epsilon=1e-7))
    assert solution.converged and len(REPORTS) == solution.iterations + 2 and np.isfinite(REPORTS).all()


def test_plain_sweeps_take_over_from_a_surrogate_that_goes_astray(sampling, monkeypatch):
    monkeypatch.setattr(rounds, "next_offset", lambda turn, *_: turn.state.offset.at[0].add(1e4))
    problem = clouds(epsilon=1e-2)
    REPORTS.clear()
    solution = jax.jit(lambda: jzot.solve(problem, tol=TOL, progress=lambda *news: report(*news)))()
    jax.effects_barrier()
    assert solution.converged and true_residual(problem, solution) < TOL
    assert {iterations for iterations, residual in REPORTS if 1.5 < residual < np.inf} == {1, 2}


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"tolls": (np.where(np.arange(M) == 77, np.nan, 0), 0)}, Status.INVALID_INPUT),
        ({"tolls": (0, np.where(np.arange(N) == 77, -np.inf, 0))}, Status.INVALID_INPUT),
        ({"source": np.where(np.arange(M) == 77, -3, 3.0)}, Status.INVALID_INPUT),
        ({"labels": (np.arange(M) == 77, 0)}, Status.INFEASIBLE),
        ({"labels": (0, np.arange(N) == 77)}, Status.INFEASIBLE),
        ({"labels": (np.arange(M) < 800, np.arange(N) < 500)}, Status.INFEASIBLE),
    ],
)
def test_faults_are_found(changes, status, sampling):
    assert run(clouds(**changes)).status == status


@pytest.mark.parametrize(
    ("shape", "changes", "expected"),
    [
        ((8192, 8192), {}, True),
        ((2**20, 2**20), {}, True),
        ((8192, 8191), {}, False),
        ((2**22, 64), {}, False),
        ((8192, 8192), {"pair_capacity": 1}, False),
    ],
)
def test_which_problems_compile_it(shape, changes, expected):
    x, y = map(np.ones, shape)
    problem = jzot.Problem(jzot.Pairwise(jnp.subtract, x, y), x, y, epsilon=1, gamma=1, **changes)
    assert eligibility.may_gain(jzot._costs.without_closure(problem), eager=False) == expected


@pytest.mark.parametrize(
    "changes",
    [
        {"gamma": 10.0, "floor": 3.5, "capacity": 4.6},
        {"gamma": 0.0, "capacity": 4.5},
        {"gamma": 10.0, "capacity": 9.0 * (np.arange(N) > 0), "tolls": (0, np.where(np.arange(N) > 0, 0, np.nan))},
        {"source_gamma": 10.0, "source_floor": 2.5, "source_capacity": 3.6},
    ],
    ids=["both", "free targets", "a closed target", "sources"],
)
def test_limits_on_the_sides(changes, sampling):
    idle = {"floor": 0.0, "capacity": np.inf, "source_floor": 0.0, "source_capacity": np.inf}
    arguments = idle | changes
    solution = run(problem := clouds(**arguments | {"capacity": np.broadcast_to(arguments["capacity"], N)}))
    assert solution.converged and solution.iterations <= 12 and true_residual(problem, solution) < 1.2 * TOL


def test_a_batch_in_float64(sampling):
    with jax.enable_x64(True):
        problems = [clouds(epsilon=epsilon, gamma=gamma) for epsilon, gamma in ((2e-3, np.inf), (1, 5))]
        batch = jax.jit(jax.vmap(jzot.solve))(stack(problems))
        assert batch.converged.all() and (batch.iterations <= 14).all() and batch.residual.dtype == np.float64
        for index, problem in enumerate(problems):
            # The points, and so the costs, are float32.
            assert true_residual(problem, jax.tree.map(lambda leaf, index=index: leaf[index], batch)) < 1e-5


def loss(x, target, problem, weight, store=False):
    cost = jzot.Pairwise(jzot.squared_distance, x, y := problem.cost.y[0])
    solution = jzot.solve(problem.replace(cost=((x[:, None] - y[None]) ** 2).sum(-1) if store else cost, target=target))
    return weight * (jnp.sin(solution.plan @ y).sum() + solution.objective) + solution.transport_cost


stored_slopes = optimised(jax.grad(functools.partial(loss, store=True), (0, 1)))
sampled_slopes = optimised(jax.grad(loss, (0, 1)))
BROKEN = set()


def unless_broken(name, solve):
    """The solver, with NaN for its results while its name is in `BROKEN`. So one program serves all the cases."""

    def factor():
        return np.float32(np.nan if name in BROKEN else 1)

    return lambda *arguments: solve(*arguments) * jax.pure_callback(factor, jax.ShapeDtypeStruct((), "float32"))


@pytest.mark.parametrize("case", ["in the masses too", "along a thin strip", "if the sketch fails"])
def test_derivatives_equal_those_of_a_stored_cost(case, sampling, monkeypatch):
    """Along a strip, mass moves so slowly that a ridge of a few roundings would count."""
    problem, weight, varied = clouds(epsilon=2e-3, gamma=300.0), 1.0, (0, 1)
    if case == "along a thin strip":
        x, y = grid(M, 1), grid(N, 1) ** 1.5
        x[:, 1], y[:, 1] = (0.05 * np.random.default_rng(size).random(size) for size in (M, N))
        problem, weight, varied = clouds(x, y, epsilon=2e-5), 0.0, (0,)
    BROKEN.clear()
    BROKEN.add("sketch" if case == "if the sketch fails" else "the slower solvers behind it")
    with monkeypatch.context() as patch:
        slower = linear.preconditioner
        patch.setattr(linear.Sketch, "solve", unless_broken("sketch", linear.Sketch.solve))
        patch.setattr(linear, "preconditioner", lambda *x: unless_broken("the slower solvers behind it", slower(*x)))
        slopes = jax.device_get(sampled_slopes(problem.cost.x[0], problem.target, problem, weight))
    with jax.enable_x64(True):
        expected = stored_slopes(np.float64(problem.cost.x[0]), np.float64(problem.target), problem, weight)
    for argument in varied:
        wanted = np.asarray(expected[argument])
        np.testing.assert_allclose(slopes[argument], wanted, atol=2e-3 * abs(wanted).max())


def test_shard_map_may_vary_anything(float32):
    def member(x, gamma, tol):
        problem = jzot.Problem(jzot.Pairwise(jzot.squared_distance, x, x), *[x[:, 0]] * 2, epsilon=1, gamma=gamma[0])
        return jzot.solve(problem, tol=tol[0]).objective[None]

    mesh, axes = jax.make_mesh((1, 1), ("a", "b"), (AxisType.Auto,) * 2), [(), "a", "b"]
    mapped = jax.shard_map(
        member, mesh=mesh, in_specs=tuple(map(PartitionSpec, axes)), out_specs=PartitionSpec(("a", "b"))
    )
    assert jax.eval_shape(mapped, jnp.ones((8192, 3)), jnp.ones(1), jnp.ones(1)).shape == (1,)


def cost_of_a_shift(x):
    problem = jzot.Problem(jzot.Pairwise(jzot.squared_distance, x, x + 1), *[x[:, 0]] * 2, epsilon=1e-3, gamma=9)
    return jzot.solve(problem).transport_cost


def test_it_lowers_for_accelerators_with_arrays_that_are_linear_in_the_points(float32):
    points = jax.ShapeDtypeStruct((200_000, 5), "float32")
    text = jax.export.export(jax.jit(jax.grad(cost_of_a_shift)), platforms=["cuda", "tpu"])(points).mlir_module()
    assert "top_k" in text.lower().replace("topk", "top_k") and largest_array(text) < 400 * len(points)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_sharded_rows():
    result = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    eligibility.is_large = lambda m, n: True
    whole = clouds(epsilon=2e-3)
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("rows",))):
        by_rows = NamedSharding(mesh, PartitionSpec("rows"))
        points, mass = jax.device_put((whole.cost.x, whole.source), by_rows)
        problem = whole.replace(cost=jzot.Pairwise(distance, points, whole.cost.y), source=mass)
        compiled = jax.jit(functools.partial(jzot.solve, tol=TOL)).lower(problem).compile()
        sharded = compiled(problem)
    # A sample is gathered once a round, and not in each of its sweeps.
    assert N in (sizes := exchanged_sizes(compiled, depth=3)) and sample_size(M, N) not in sizes
    assert sharded.converged and sharded.iterations <= 8 and true_residual(whole, sharded) < 1.1 * TOL
    assert sharded.source_potential.sharding.is_equivalent_to(by_rows, 1)
