"""A quick proof that a plan has no weak links, which spares most problems the search for them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jzot._answers.levels.balancing import balanced
from jzot._answers.levels.cuts import Accuracy, Cuts, Nodes
from jzot._costs.forms import is_computed
from jzot._costs.tiles import Tile, Tiling
from jzot._multiscale.eligibility import is_large
from jzot._multiscale.sample import Sample
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._solver.dual.setup import Setup
from jzot._tools.control import when
from jzot._tools.precise import log
from jzot._tools.sharding import varying_like


def may_have_weak_links(problem: Problem, solution: Solution) -> Array:
    if problem.pair_capacity is not None or problem.pair_floor is not None:
        return jnp.array(True)  # a pair that a limit holds is no link, whatever its mass
    setup, accuracy = Setup.of(problem), Accuracy.of(solution)
    nodes = Nodes.of(setup, solution, accuracy)
    # The residual overlooks a light entry that yields, however far it is from what it asks for.
    miss = log(jnp.where(nodes.give > 0, nodes.mass / nodes.total, 1)) - nodes.potential * nodes.give
    astray = (abs(miss) > 3 * accuracy.weak * (1 + nodes.give)).any()
    m, wells = problem.shape[0], nodes.grounded | ((nodes.give > 0) & ~nodes.firm)
    if not (is_computed(problem) and is_large(*problem.shape)) or problem.totals:
        return astray | ~_diffuses(
            Tiling(setup.cost, None).holding(solution.plan), solution, wells[:m], wells[m:-1], accuracy.weak
        )
    suspect = ~wells[:m].all() & ~wells[m:].all()
    return when(suspect, lambda _: _weak_in_a_sample(setup, solution, nodes, accuracy), suspect)


def _diffuses(plan: Tiling, solution: Solution, source_wells: Array, target_wells: Array, weak: Array) -> Array:
    """Whether a dye that the plan carries to and fro soon reaches every target.

    It comes from the wells, whose potentials are well tied to the ground, or else from the heaviest target.
    """
    sources, targets, tiny = solution.source_marginal, solution.target_marginal, jnp.finfo(weak.dtype).tiny
    wells, most_sweeps = (
        (source_wells.astype(weak.dtype), target_wells.astype(weak.dtype)),
        3 + solution.iterations.astype(weak.dtype) / 4,
    )
    has_wells = (wells[0] * sources).sum() + (wells[1] * targets).sum() > 0
    heaviest = jnp.where(jnp.arange(len(targets)) == targets.argmax(), targets.sum() / targets.max(), 0)
    start = jnp.where(has_wells, wells[1], jnp.maximum(heaviest, wells[1]))

    def is_dyed(state: tuple[Array, Array]) -> Array:
        sweeps, dye = state
        return dye.min() > 2 * weak * sweeps

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        sweeps, dye = state

        def carry(tile: Tile, row: tuple[Array, Array]) -> tuple[Array, None]:
            total, well = row
            of_rows = jnp.maximum(tile.rows.rough_sum(tile.kept * tile.columns.spread(dye)) / total.clip(tiny), well)
            return tile.columns.rough_sum(tile.kept * tile.rows.spread(of_rows)), None

        return sweeps + 1, jnp.maximum(plan.fold(carry, (sources, wells[0]))[0] / targets.clip(tiny), wells[1])

    first = varying_like((jnp.zeros_like(weak), start), (solution, wells))
    return is_dyed(lax.while_loop(lambda state: ~is_dyed(state) & (state[0] < most_sweeps), sweep, first))


def _weak_in_a_sample(setup: Setup, solution: Solution, nodes: Nodes, accuracy: Accuracy) -> Array:
    """For large clouds, where the search over all pairs would take several times as long as the solve.

    Their plans are so local that any long cut carries a small share, so only far weaker ones count.
    """
    f, g = solution.source_potential, solution.target_potential
    sample: Any = Sample.of(setup, jnp.where(g > -jnp.inf, g, 0), jnp.int32(0))
    logs = (f[sample.rows] + g[sample.columns] - sample.costs) / setup.epsilon + log(sample.weights)
    cost = dataclasses.replace(sample.standing_in(setup).cost, capacity=None)
    cuts = Cuts(Tiling(cost, None, logs), nodes, log(setup.unit), accuracy._replace(weak=accuracy.weak / 10), len(f))
    found = balanced(cuts, 1)  # its steps go by the sample's noise, so only the sets count
    blocks = found.blocks[:-1]
    return (blocks != blocks[nodes.total[:-1].argmax()]).any(where=nodes.total[:-1] > 0)
