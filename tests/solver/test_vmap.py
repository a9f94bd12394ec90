"""Each member of a batch equals its solo solve, with its gradient."""

import dataclasses
import operator

import jax
import numpy as np
import pytest
import workloads
from contract.corpus import FAULTS
from contract.programs import Gradient, gradient_of, solved
from support import (
    BASE_PLAN,
    base,
    by_anderson,
    close,
    effective_cost,
    in_dtype,
    inf,
    optimised,
    random_problem,
    stack,
    violation,
)

from jzot import Problem, Status, solve

MEMBERS = [
    random_problem(0),
    random_problem(1, gamma=0),
    random_problem(2, balanced=True),
    random_problem(3, source_gamma=2),
    random_problem(4, epsilon=1e-3, gamma=1e4),
]


@pytest.mark.slow
def test_the_gradient_of_a_batch(float32):
    """The first call of training code. The batch is large enough to run in chunks, and a few members are hard."""
    problems = [in_dtype(each, np.float32) for each in MEMBERS] * 25
    budgets = np.where(np.arange(len(problems)) == 5, 1, 100_000)

    def loss(costs, batch):
        solutions = jax.vmap(lambda problem, cost, budget: solve(problem.replace(cost=cost), max_iter=budget))(
            batch, costs, budgets
        )
        return (solutions.plan**2).sum() / 2 + solutions.objective.sum(), solutions

    batch = stack(problems)
    gradients, solutions = jax.device_get(optimised(jax.grad(loss, has_aux=True))(batch.cost, batch))
    assert (solutions.status == np.where(budgets == 1, Status.MAX_ITER, Status.CONVERGED)).all()
    assert solutions.iterations[5] == 1
    for index, member in enumerate(problems[: len(MEMBERS)]):
        same, solo = np.s_[index + 10 :: len(MEMBERS)], solved(member)
        gradient = gradient_of(member, Gradient("flexible", "float32"), plan=solo.plan, objective=1)[0]["cost"][:7, :5]
        close((solutions.plan[same] - np.asarray(solo.plan), solutions.objective[same] - solo.objective), (0, 0), 1e-3)
        close(gradients[same] - gradient, 0, abs(gradient).max() / 100)  # as the manual promises
        assert (solutions.iterations[same] <= 1.25 * solo.iterations).all()


@pytest.mark.slow
def test_bad_values_spoil_only_their_own_member_and_at_once():
    full = {"prior": np.ones((3, 3)), "capacity": np.full(3, inf)}
    batch = stack([base(**full)] + [base(**full | changes) for changes, _, _ in FAULTS])
    lowered = jax.jit(jax.vmap(solve)).lower(batch)
    solution = lowered.compile()(batch)
    assert "callback" not in lowered.as_text()
    assert solution.status.tolist() == [Status.CONVERGED] + [status for _, _, status in FAULTS]
    close(solution.plan[0], BASE_PLAN)
    assert not solution.converged[1:].any() and not solution.iterations[1:].any()
    assert all(np.isnan(leaf[1:]).all() for leaf in jax.tree.leaves(solution) if leaf.dtype == float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("epsilon", [0.01, 0.5]),
        ("source_gamma", [1, inf]),
        ("allowed", [np.ones((7, 5), bool), MEMBERS[1].allowed]),
    ],
)
def test_one_field_at_a_time(field, values):
    def plan(value):
        return by_anderson(MEMBERS[0].replace(**{field: value})).plan

    solos = [solved(MEMBERS[0].replace(**{field: value})).plan for value in values]
    close(jax.jit(jax.vmap(plan))(np.array(values)), np.stack(solos), 1e-7)


@pytest.mark.slow
def test_members_that_share_a_cost_share_a_kernel():
    problem = Problem(**workloads.clouds(200, 150, 0.02, 10))
    targets = np.random.default_rng(0).random((64, 150))
    # One member has padding, and one must leave the shared kernel.
    targets[1, :20], targets[2, ::2] = 0, 1e-100

    def without_its_plan(target):
        return dataclasses.replace(
            solve(problem.replace(target=target)), plan=None, transport_cost=None, objective=None
        )

    run = jax.jit(jax.vmap(without_its_plan)).lower(targets).compile()
    assert run.memory_analysis().temp_size_in_bytes < len(targets) * problem.cost.nbytes / 2
    batch = jax.device_get(run(targets))
    for index, target in enumerate(targets[:4]):
        member = jax.tree.map(operator.itemgetter(index), batch)
        plan = np.exp((np.add.outer(member.source_potential, member.target_potential) - effective_cost(problem)) / 0.02)
        close(member.target_marginal, plan.sum(0), 1e-10)
        assert violation(problem.replace(target=target), dataclasses.replace(member, plan=plan))[1] < 1.1e-9


@pytest.mark.slow
def test_bad_input_gives_nan_when_only_an_option_is_mapped():
    problem = random_problem()
    run = jax.jit(lambda problem, values: jax.vmap(lambda value: by_anderson(problem, max_iter=value))(values))
    batch = run(problem.replace(source=problem.source.at[0].set(-1)), np.array([5, 50]))
    assert (batch.status == Status.INVALID_INPUT).all() and np.isnan(batch.plan).all()
    assert np.isnan(batch.objective).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cost", "target"])
def test_an_empty_batch(name):
    problem = random_problem(balanced=True)
    values = np.zeros((0, *getattr(problem, name).shape))
    loss = jax.value_and_grad(lambda value: solve(problem.replace(**{name: value})).transport_cost)
    assert [leaf.shape for leaf in jax.jit(jax.vmap(loss)).lower(values).out_info] == [(0,), values.shape]


@pytest.mark.slow
@pytest.mark.parametrize("mapped", ["cost", "target"])
def test_the_gradient_of_a_batch_in_masses_and_limits_that_it_shares(mapped):
    problem = random_problem(pair_capacity=np.full((7, 5), 0.9))
    values = np.stack([getattr(problem, mapped) * scale for scale in (1, 1.5)])

    def loss(shared, value):
        solution = by_anderson(problem.replace(**shared, **{mapped: value}))
        return solution.transport_cost + solution.objective

    shared = {"source": problem.source, "pair_capacity": problem.pair_capacity, "gamma": 2.0}
    run = jax.jit(jax.value_and_grad(lambda shared: jax.vmap(loss, (None, 0))(shared, values).sum()))
    if mapped == "target":  # the fault was one of tracing, and the numbers take the same way
        assert run.eval_shape(shared)[1]["source"].shape == (7,)
        return
    step = 1e-5 * np.random.default_rng(0).normal(size=7)
    after, before = (run(shared | {"source": problem.source + change})[0] for change in (step / 2, -step / 2))
    close(run(shared)[1]["source"] @ step / (after - before), 1, 1e-3)
