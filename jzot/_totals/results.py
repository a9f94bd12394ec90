"""A whole solve of a problem with totals: its verdict before any step, the loop, and the fields of its `Solution`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Entries
from jzot._costs.tiles import Tile
from jzot._derivatives.assemble import steeply
from jzot._derivatives.reverse import Rule, reversed_rule
from jzot._derivatives.weak_links import Guards
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solver.dual.rows import Shift
from jzot._solver.verdict.stopping import Goal
from jzot._tools.control import batched_like, nan_if, with_value
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.progress import Listener, reporter
from jzot._tools.sharding import varying_like
from jzot._totals.census import take_census
from jzot._totals.centring import centred, restored
from jzot._totals.cooling import JointDriver, run
from jzot._totals.doubt import guarded_amounts, guarded_prices, prices
from jzot._totals.loads import Ends, plan_entry
from jzot._totals.sensitivity import Ending, Vicinity, joint_shift
from jzot._totals.statement import JointSetup

_RULES: tuple[Rule, ...] = joint_shift, guarded_prices, prices
_REVERSED = {rule: reversed_rule(rule) for rule in _RULES}


def solve_jointly(
    problem: Problem, init: tuple | None, tol: Array, max_iter: Array, autodiff: str, guards: Guards, progress: Listener
) -> Solution:
    """`init` has the targets' potentials, and a tuple with those of each total."""
    given, (problem, init, centrings) = problem, centred(problem, init)
    setup = varying_like(JointSetup.with_totals(problem), (problem, init, tol, max_iter))
    start = None if init is None else jnp.concatenate([init[0], *init[1]])
    tol, start = jax.tree.map(lambda value: value.astype(setup.cost.dtype), (tol, start))
    problem, fixed, start, tol = lax.stop_gradient((problem, setup, start, tol))
    census, screened = take_census(problem, fixed, start)
    driver = JointDriver(problem, fixed, Goal(tol, max_iter), progress, census)
    state = run(driver, screened, start)
    reporter("solve", progress.value, tol)(state.iterations, state.point.residual, finished=True)

    verdict = driver.goal.verdict(state)
    nowhere = Shift(jnp.zeros_like(census.sources), jnp.zeros_like(census.open))
    ending = Ending(census, state.frame, state.point, verdict, tol, jnp.array(False), nowhere)
    ending = batched_like(ending, verdict.status)
    results = functools.partial(_results, ending, state.iterations, autodiff, guards)
    return restored(given, sparing_zeros(results, setup, member=verdict.status), centrings)


def _results(ending: Ending, iterations: Array, autodiff: str, guards: Guards, setup: JointSetup) -> Solution:
    cost = setup.cost.without_padding(ending.census.sources, ending.census.open[setup.slices[0]])
    setup = dataclasses.replace(setup, cost=cost)
    setup, priced, ending = guarded_amounts(setup, ending) if guards.in_masses else (setup, setup, ending)
    rules: list[Rule] = [joint_shift, guarded_prices if guards.of_potentials else prices]
    shift, potentials = ((_REVERSED[rule] if autodiff == "reverse" else rule)(setup, ending) for rule in rules)
    shut = ending.census.shut[setup.slices[0].stop :]
    value = _objective(priced, ending, shift) + steeply(jnp.where(shut < 0, priced.most, priced.least), shut)
    return _solution(setup, ending, shift, potentials, value, iterations)


def _solution(
    setup: JointSetup, ending: Ending, shift: Shift, potentials: Shift, value: Array, iterations: Array
) -> Solution:
    near, point, targets = Vicinity(setup, ending, shift), ending.point, setup.slices[0]
    void = nan_if(ending.verdict.void, setup.cost.dtype)
    unit, sums = setup.unit * void, near.sums()
    rows = jnp.where(setup.source.exact, setup.source.mass, with_value(sums.source, point.sweep.row_total))
    columns = unit * with_value(sums.target, point.column)
    prices = void * jnp.where(ending.census.shut == 0, potentials.target, jnp.copysign(jnp.inf, ending.census.shut))
    objective = unit * value
    status, finite = ending.verdict.status, jnp.isfinite(objective) & jnp.isfinite(columns.sum())
    status = jnp.where((status == Status.CONVERGED) & ~finite, jnp.int32(Status.STALLED), status)

    def spent(tile: Tile, row_offset: Array) -> tuple[None, Array]:
        logs = near.dual.logs(tile, near.offsets.target, row_offset)
        return None, tile.rows.rough_sum(tile.kept[1].mass(logs) * jnp.where(logs > -jnp.inf, tile.pair.cost, 0))

    return Solution(
        plan=_plan(near, void),
        objective=objective,
        transport_cost=unit * near.dual.tiling.fold(spent, near.offsets.source)[1].sum(),
        source_marginal=unit * rows,
        target_marginal=columns[targets],
        source_potential=void * jnp.where(setup.source.open, potentials.source, -jnp.inf),
        target_potential=jnp.where(setup.target.open, prices[targets], -jnp.inf * void),
        status=status,
        converged=status == Status.CONVERGED,
        iterations=iterations,
        residual=void * point.residual,
        totals=setup.per_total(columns),
        total_potentials=setup.per_total(prices),
        distortion=0 * void,
    )


def _plan(near: Vicinity, void: Array) -> Array:
    dual = near.dual
    setup, census, (_, columns) = dual.setup, dual.census, dual.tiling.ends
    targets, *totals = families = setup.families(columns, setup.extras)
    ends = Ends(
        open=targets.spread(census.open),
        shut=[(family.spread(census.shut), family.weights) for family in totals],
        bases=[(family.spread(dual.frame.target.base), family.weights) for family in families],
        offsets=[(family.spread(near.offsets.target), family.weights) for family in families],
        floor=setup.extras.floor,
    )
    sources = census.sources, dual.frame.source.base, near.offsets.source
    function = Partial(plan_entry, 1 / setup.epsilon, setup.unit, void)
    return setup.tiling.matrix(Entries(function, sources, setup.target.mass), ends)


def _dual_value(setup: JointSetup, ending: Ending, shift: Shift) -> Array:
    """The objective by way of the dual, where its error is of second order in the residual."""
    near, point, targets = Vicinity(setup, ending, shift), ending.point, setup.slices[0]
    dual, (of_rows, of_others) = near.dual, near.potentials

    def conjugate(tile: Tile, row_offset: Array) -> tuple[None, Array]:
        """exp, continued as a straight line beyond each limit."""
        logs, limits = dual.logs(tile, near.offsets.target, row_offset), tile.kept[1]
        return None, tile.rows.rough_sum(limits.mass(logs) * (1 + limits.beyond(logs)))

    target = setup.target._replace(open=dual.demand.open[targets])
    return setup.epsilon * (
        dual.source.value(of_rows, point.sweep.row_total, dual.log_row_totals(point.sweep))
        + target.value(of_others[targets], point.column[targets], point.log_column[targets])
        + jnp.sum((of_others * dual.demand.on(near.piece, of_others, point.column))[targets.stop :])
        - dual.tiling.fold(conjugate, near.offsets.source)[1].sum()
    )


_objective = jax.custom_jvp(_dual_value)


@_objective.defjvp
def _objective_jvp(primals: tuple[JointSetup, Ending, Shift], tangents: tuple) -> tuple[Array, Array]:
    """The dual is stationary in the potentials, so their tangents are not needed."""
    setup, ending, shift = primals
    return _objective(*primals), jax.jvp(lambda setup: _dual_value(setup, ending, shift), (setup,), (tangents[0],))[1]
