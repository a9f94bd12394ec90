"""Capacities on pairs, floors, and sources that follow the same rule as targets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract.corpus import with_every_limit
from contract.programs import Gradient, arguments_of, solved
from differences import slope
from support import (
    BASE,
    base,
    by_anderson,
    close,
    inf,
    random_problem,
    small,
)

import jzot
from jzot import Status, solve
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.roots import Filling, fill_rows


def test_the_c_update_refuses_a_pair_capacity():
    for call in (functools.partial(solve, method="c-update"), jzot.c_init):
        with pytest.raises(ValueError, match="cannot keep to a pair_capacity"):
            call(base(pair_capacity=1))


@pytest.mark.slow
def test_first_and_second_derivatives_with_full_pairs_and_exact_totals():
    problem = random_problem(m=74, n=70, balanced=True, pair_capacity=1.2, epsilon=0.1)
    direction, weights = np.random.default_rng(0).normal(size=(2, *problem.shape))

    def loss(t):
        solution = solve(problem.replace(cost=problem.cost + t * direction, pair_capacity=1.2 + t), tol=1e-13)
        return (solution.plan * weights).sum() + solution.objective, solution.plan

    run = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss, has_aux=True), (t,), (1.0,)))
    ((_, plan), first), (_, second) = run(0.0)
    assert (plan == 1.2).any()
    close(first, slope(lambda t: run(t)[0][0][0], 0.0, 1.0, step=1e-6), 1e-5)
    close(second, slope(lambda t: run(t)[0][1], 0.0, 1.0, step=1e-7), 1e-4)


@pytest.mark.slow
def test_shadow_prices_have_their_signs_and_vanish_where_a_limit_is_idle():
    program = Gradient("pairs", "float64")
    numbers = program.padded(arguments_of(with_every_limit(1, one_capacity=False)))
    solution, prices = program.pull_back(numbers, {"objective": 1})
    for name, amounts, sign in (
        ("pair_capacity", solution.plan, -1),
        ("capacity", solution.target_marginal, -1),
        ("floor", solution.target_marginal, 1),
        ("source_capacity", solution.source_marginal, -1),
        ("source_floor", solution.source_marginal, 1),
    ):
        binding = np.isclose(amounts, numbers[name]) & (numbers[name] > 0)
        assert ((sign * prices[name] > 0) == binding).all() and (prices[name][~binding] == 0).all()
    assert prices["pair_capacity"].any()


def test_limits_that_one_entry_cannot_meet_are_named():
    with pytest.raises(ValueError, match="source 2"):
        solve(base(pair_capacity=0.2))
    with pytest.raises(ValueError, match="must not be above capacity"):
        solve(base(floor=0.3, capacity=[1, 0.2, 1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", [{"floor": [0.45, 0.3, 0.3]}, {"capacity": [0.5, 0.2, 0.2]}], ids=["floor", "capacity"]
)
def test_a_constant_gamma_does_not_make_targets_with_limits_soft(limit):
    """Soft ones take any mass, and so are never asked for a proof that no plan exists."""
    assert jax.jit(lambda cost: by_anderson(base(cost=cost, **limit)))(BASE["cost"]).status == Status.INFEASIBLE


def test_unused_features_add_nothing_to_the_program():
    def size(**changes):
        return jax.jit(lambda cost: solve(base(cost=cost, **changes))).lower(BASE["cost"]).as_text().count("\n")

    plain = size()
    assert plain == size(floor=None, pair_capacity=None, source_gamma=inf)
    assert all(plain < size(**{name: 0.3}) for name in ("floor", "source_gamma", "source_capacity", "pair_capacity"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_potential_of_a_floor_that_fills_every_pair(dtype):
    limits = {"pair_capacity": [[3, 6.6]], "source_floor": 9.6}
    solution = solved(small(np.zeros((1, 2), dtype), [20], [1, 1], gamma=0, source_gamma=100, **limits))
    close(solution.source_potential, 100 * np.log(20 / 9.6), 1e-3)


def test_a_row_returns_from_a_potential_that_has_no_digits_left(float32):
    """Its full pairs hold 0.8 of its mass, and its free ones the rest at a potential of 0."""

    def measure(x):
        return Filling(x, jnp.full(1, np.log(0.8)), x + jnp.log(0.2))

    rows, miss, _ = fill_rows(Marginal.of(jnp.ones(1), None, None, None), jnp.zeros(1), measure, jnp.full(1, -1.6e6))
    close((rows.offset, miss), (0, 0), 1e-5)
