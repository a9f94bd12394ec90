"""Finding the levels of a solution, and tying them and its potentials to the problem.

The potentials' own derivative is NaN wherever a weak link leaves them uncertain, as in most sharp matchings, even for a
loss that does not feel the link. So here they get the one that lies behind the plan's, and the levels correct it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._answers.levels.balancing import Levels, balanced, level_change
from jzot._answers.levels.connectivity import may_have_weak_links
from jzot._answers.levels.cuts import Accuracy, Cuts
from jzot._answers.logarithm import log_matrix
from jzot._answers.potentials import Potentials
from jzot._costs import call_compiled, cost_of
from jzot._inputs.arrays import default_tolerance
from jzot._problem import Problem, is_joint, moves_masses
from jzot._solution import Solution, Status
from jzot._solve import solution_shardings, solve, solve_unguarded
from jzot._solver.dual.setup import Setup
from jzot._tools.control import anywhere, choose, nan_if, when
from jzot._tools.pytrees import altered, concrete, moved, moving
from jzot._tools.sharding import varying_like, with_automatic_axes
from jzot._total import Total

# A cycle takes some twenty passes. Of the largest problems, a few are all that one can wait for.
_MOST_CYCLES, _FEWEST_CYCLES, _MOST_WORK = 1000, 10, 2**32
OPEN_LEVEL = (
    "The plan falls into blocks that exchange next to no mass, and their potentials could not be settled against each "
    "other. Raise epsilon, or use float64 with a tol of 1e-13. If the masses force allowed pairs to be empty, as "
    "jzot.diagnose(problem).forced_zero shows, forbid those."
)


class Settlement(NamedTuple):
    """It has no derivative."""

    solution: Solution  # polished, if its totals needed that
    levels: Levels | None  # None if it is known to have no weak links


def settle(problem: Problem, solution: Solution) -> Settlement:
    """The problem must be `without_closure`. An eager call compiles only the parts that it needs."""
    problem, solution = concrete((problem, solution)) or lax.stop_gradient((problem, solution))
    suspect, binds = call_compiled(_suspicions, problem, solution)
    lost = False
    if problem.totals and _may_be(binds):
        solution, lost = call_compiled(_polished, problem, solution, binds)
    if not (_may_be(suspect) or _may_be(lost)):
        return Settlement(solution, None)
    return Settlement(solution, call_compiled(_levels, problem, solution, suspect, lost))


def _may_be(flag: Array | bool) -> bool:
    return (known := concrete(flag)) is None or bool(known)


def _suspicions(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """Whether it may have weak links, and whether a total binds. A solve that was cut short is left as it is."""

    def compute(problem: Problem, solution: Solution) -> tuple[Array, Array]:
        ended = (solution.status == Status.CONVERGED) | (solution.status == Status.STALLED)
        binds = functools.reduce(jnp.logical_or, map(jnp.any, _binding(problem, solution)), jnp.array(False))
        return ended & may_have_weak_links(problem, solution), ended & binds

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem, solution)


def _binding(problem: Problem, solution: Solution) -> list[Array]:
    """The groups of each total that are at a bound, or may be."""
    found, near = [], Accuracy.of(solution).near
    for total, sums, potential in zip(problem.totals or (), solution.totals, solution.total_potentials, strict=True):
        binds = (potential != 0) | (total.exactly is not None)
        for bound in (total.floor, total.capacity):
            binds |= False if bound is None else abs(sums - bound.astype(sums.dtype)) < near * abs(sums)
        found.append(binds & jnp.isfinite(potential))
    return found


def _polished(problem: Problem, solution: Solution, binds: Array) -> tuple[Solution, Array]:
    """With the totals' potentials as right as the dtype permits; and whether any is still uncertain.

    No set of nodes stands for a total, so this is left to the solve's guard on its derivatives in the masses.
    """

    def pinned(total: Total, binding: Array, sums: Array, potential: Array) -> Total:
        """A bound that is just reached may bind, so the guard must look at it."""
        floor, capacity = (
            jnp.where(binding & (potential == 0), sums, jnp.asarray(none if bound is None else bound, sums.dtype))
            for bound, none in ((total.floor, -jnp.inf), (total.capacity, jnp.inf))
        )
        return altered(total, floor=floor, capacity=capacity) if total.exactly is None else total

    def compute(problem: Problem, solution: Solution, binds: Array) -> tuple[Solution, Array]:
        def resumed(source: Array) -> Solution:
            totals = map(pinned, problem.totals or (), binding, solution.totals, solution.total_potentials)
            again = altered(problem, source=source, totals=tuple(totals))
            return solve(again, init=Potentials.of(solution)[1:], tol=_tolerance(solution), autodiff="forward")

        def polish(_: Any) -> tuple[Solution, Array]:
            new, slopes = jax.jvp(resumed, (problem.source,), (jnp.zeros_like(problem.source),))
            lost, moves = ~new.converged, jnp.array(False)
            for index, total in enumerate(problem.totals or ()):
                lost |= (jnp.isnan(slopes.total_potentials[index]) & binding[index]).any()
                change = jnp.where(binding[index], new.total_potentials[index] - solution.total_potentials[index], 0)
                weight = 1 if total.weights is None else jnp.nanmax(abs(jnp.asarray(total.weights, change.dtype)))
                moves |= abs(change).max(initial=0) * weight > problem.epsilon.astype(change.dtype) * weak
            return choose(moves & new.converged, new, solution), lost

        binding, weak = _binding(problem, solution), Accuracy.of(solution).weak
        return when(binds, polish, (solution, jnp.array(False)))

    def shardings(by_rows: Any, replicated: Any) -> tuple[Solution, Any]:
        return solution_shardings(problem)(by_rows, replicated), replicated

    return with_automatic_axes(compute, problem.cost, shardings)(problem, solution, binds)


def _levels(problem: Problem, solution: Solution, suspect: Array, lost: Array) -> Levels:
    def compute(problem: Problem, solution: Solution, suspect: Array, lost: Array) -> Levels:
        def search(_: Levels) -> Levels:
            return balanced(_cuts(problem, Potentials.of(solution), solution), _most_cycles(problem))

        size = sum(problem.shape) + 1
        found = when(suspect, search, Levels.blank(size, problem.dtype))
        # With a total's potential, any level may be off.
        blocks = jnp.where(lost, 1 + jnp.arange(size, dtype=jnp.int32), found.blocks)
        return found._replace(blocks=blocks, weak=found.weak | lost, open=found.open | lost)

    sharded = with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)
    return sharded(problem, solution, suspect, lost)


def _cuts(problem: Problem, potentials: Potentials, solution: Solution) -> Cuts:
    logs = log_matrix(problem, potentials, solution)
    solution = dataclasses.replace(solution, source_potential=potentials.source, target_potential=potentials.target)
    return Cuts.of(Setup.of(problem), problem.pair_floor, logs, solution, Accuracy.of(solution))


def _most_cycles(problem: Problem) -> int:
    return min(max(_MOST_WORK // max(cost_of(problem).pair_count, 1), _FEWEST_CYCLES), _MOST_CYCLES)


def _tolerance(solution: Solution) -> Array:
    """One that a solve from here meets at once."""
    return jnp.fmax(2 * solution.residual, default_tolerance(solution.residual.dtype))


@jax.custom_jvp
def tied(problem: Problem, own: Potentials, settlement: Settlement) -> tuple[Potentials, Array | None]:
    """The potentials, and each node's level. `own` are those of the solution that was given."""
    solution, levels = settlement
    return Potentials.of(solution), None if levels is None else levels.level


@functools.partial(tied.defjvp, symbolic_zeros=True)
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """If the problem and its solution both move, the first says how. Otherwise the potentials move as they are told."""
    (problem, _, (solution, levels)), (change, own, still) = primals, tangents
    potentials, level = values = tied(*primals)
    if not (moved(change) and moved(own)):
        return values, (own, None if levels is None else still.levels.level)
    numbers, changes, problem_at = moving(problem, change)
    resumed = functools.partial(_resumed, solution=solution, in_masses=moves_masses(change))
    slopes = jax.jvp(lambda numbers: resumed(problem_at(numbers)), (numbers,), (changes,))[1]
    failed = solution.status >= Status.INFEASIBLE  # which the short resumed solve may not find out again
    slopes = jax.tree.map(
        lambda slope, value: slope.astype(value.dtype) * nan_if(failed, value.dtype), slopes, potentials
    )
    if levels is None:
        return values, (slopes, None)

    @jax.checkpoint
    def correction(at: Any, change: Any, level: Array) -> Array:
        def cuts_at(at: Any) -> Cuts:
            return _cuts(problem_at(at[0]), at[1], solution)

        return level_change(cuts_at, at, change, levels, level, Accuracy.of(solution).goal, _most_cycles(problem))

    def none(*arguments: Any) -> Array:
        return varying_like(jnp.zeros_like(levels.level), arguments)

    at, change = (numbers, potentials), (changes, slopes)
    return values, (slopes, lax.cond(anywhere(levels.weak), correction, none, at, change, level))


def _resumed(problem: Problem, solution: Solution, in_masses: bool) -> Potentials:
    """A solve from where the other ended, which most often stops at once. So the lightest method will do.

    The guard on the masses needs a solve that has converged, and compiles Newton's method anyway.
    """
    light = {"max_iter": solution.iterations + 20, "method": "accelerated" if is_joint(problem) else "anderson"}
    again = solve_unguarded(
        problem,
        guard_masses=in_masses,
        warm=True,
        init=Potentials.of(solution)[1:],
        tol=_tolerance(solution),
        autodiff="forward",
        **{} if in_masses else light,
    )
    return Potentials.of(again)
