"""A quick proof that a plan has no weak links, which spares most problems the search for them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jzot._answers.levels.balancing import balanced
from jzot._answers.levels.cuts import Accuracy, Cuts, Nodes
from jzot._costs.forms import is_computed
from jzot._costs.plans import as_kernel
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
        return astray | ~_diffuses(solution, wells[:m], wells[m:-1], accuracy.weak)
    suspect = ~wells[:m].all() & ~wells[m:].all()
    return when(suspect, lambda _: _weak_in_a_sample(setup, solution, accuracy), suspect)


def _diffuses(solution: Solution, source_wells: Array, target_wells: Array, weak: Array) -> Array:
    """Whether a dye that the plan carries to and fro soon reaches every target.

    It comes from the wells, whose potentials are well tied to the ground, or else from the heaviest target.
    """
    sources, targets, tiny = solution.source_marginal, solution.target_marginal, jnp.finfo(weak.dtype).tiny
    kernel, most_sweeps = as_kernel(solution.plan), 3 + solution.iterations.astype(weak.dtype) / 4
    has_wells = sources.sum(where=source_wells) + targets.sum(where=target_wells) > 0
    heaviest = (jnp.arange(len(targets)) == targets.argmax()) & ~has_wells
    start = jnp.where(heaviest, targets.sum() / targets.max(), target_wells.astype(weak.dtype))

    def mixed(amounts: Array, side: tuple[Array, Array]) -> Array:
        return jnp.where(side[1], 1, amounts / side[0].clip(tiny))

    def is_dyed(state: tuple[Array, Array]) -> Array:
        return state[1].min() > 2 * weak * state[0]

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        amounts = kernel.sweep(state[1], mixed, (sources, source_wells), rough=True)[-1]
        return state[0] + 1, mixed(amounts, (targets, target_wells))

    first = varying_like((jnp.zeros_like(weak), start), solution)
    return is_dyed(lax.while_loop(lambda state: ~is_dyed(state) & (state[0] < most_sweeps), sweep, first))


def _weak_in_a_sample(setup: Setup, solution: Solution, accuracy: Accuracy) -> Array:
    """For large clouds, where the search over all pairs would take several times as long as the solve.

    Their plans are so local that any long cut carries a small share, so only far weaker ones count.
    """
    f, g = solution.source_potential, solution.target_potential
    sample: Any = Sample.of(setup, jnp.where(g > -jnp.inf, g, 0), jnp.int32(0))
    logs = (f[sample.rows] + g[sample.columns] - sample.costs) / setup.epsilon + log(sample.weights)
    cuts = Cuts.of(sample.standing_in(setup), None, logs, solution, accuracy._replace(weak=accuracy.weak / 10))
    found = balanced(cuts, 1)  # its steps go by the sample's noise, so only the sets count
    blocks, totals = found.blocks[:-1], cuts.nodes.total[:-1]
    return (blocks != blocks[totals.argmax()]).any(where=totals > 0)
