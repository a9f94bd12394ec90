"""A start for the targets' potentials, from a subsample of the points.

The subsample is cooled only until its plan is about as sharp as its points are dense, so that the potentials are still
smooth between them. Its masses are uneven by chance, which would shift the whole plan by more than a sample of pairs
can reach. So they are corrected by where all the other points would go, and it is solved again.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jzot._costs import DenseCost, Entries, Pair
from jzot._multiscale.surrogate import solved, with_soft_sources
from jzot._multiscale.thinning import Subsample, cost_between, thinned
from jzot._problem import Problem
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.marginal import Marginal, log_or_zero
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._solver.methods.anderson import Anderson
from jzot._solver.verdict.stopping import Goal
from jzot._tools.control import active, choose, repeat, when
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like

_SIZES, _THINNING = (512, 4096), 20
_FEWEST_PARTNERS = 14  # of a source, at which the cooling ends
_CORRECTIONS, _REHEATING = 3, 4
_STIFFNESS = 100  # of the sources, over the spread of the costs
_TOL, _MOST_SWEEPS = 1e-3, 100  # at each temperature


class Coarse(NamedTuple):
    sources: Subsample
    targets: Subsample
    temperature: Array
    potentials: Shift  # of the subsample, in the cost's units; `-inf` for a point without a pair
    corrections: Array  # so far
    extended: Array  # the potentials of all targets, at the last correction


def coarse_potential(problem: Problem, setup: Setup, spread: Array) -> Array:
    """In the cost's units, of which `spread` is a typical difference."""
    sources, targets, costs = thinned(setup, int(np.clip(math.isqrt(setup.cost.pair_count) // _THINNING, *_SIZES)))

    def running(coarse: Coarse) -> Array:
        return coarse.corrections <= _CORRECTIONS

    def stage(last: Coarse) -> Coarse:
        coarse = last._replace(temperature=jnp.maximum(1, last.temperature / 2))
        heated = setup.heated(coarse.temperature)
        potentials, plan = _solve(problem, with_soft_sources(heated, _STIFFNESS * spread), costs, coarse)
        cold = (coarse.temperature == 1) | ~_is_diffuse(plan)
        # The first correction comes at once, or the potentials would run off where a mask leaves the masses unequal.
        due = cold | (coarse.corrections == 0)
        coarse = when(due, lambda coarse: _corrected(heated, coarse, plan), coarse._replace(potentials=potentials))
        return choose(active(running(last)), coarse, last)

    zeros = Shift(jnp.zeros_like(sources.weights), jnp.zeros_like(targets.weights))
    hot = jnp.minimum(2 * spread / setup.epsilon, 2.0**40)
    start = Coarse(sources, targets, hot, zeros, jnp.int32(0), jnp.zeros_like(setup.target.mass))
    return _or_zero(repeat(running, stage, varying_like(start, setup)).extended)


def _is_diffuse(plan: Array) -> Array:
    """Whether most of the mass lies in rows that reach enough targets, be those light or heavy."""
    rows, reach = plan.sum(axis=1), plan / plan.sum(axis=0).clip(jnp.finfo(plan.dtype).tiny)[None]
    shares = reach / reach.sum(axis=1).clip(jnp.finfo(plan.dtype).tiny)[:, None]
    return rows.sum(where=_FEWEST_PARTNERS * (shares * shares).sum(axis=1) < 1) > rows.sum() / 2


def _or_zero(potential: Array) -> Array:
    return jnp.where(jnp.isfinite(potential), potential, 0)


def _solve(problem: Problem, setup: Setup, costs: Array, coarse: Coarse) -> tuple[Shift, Array]:
    """The subsample's potentials, and its plan."""
    prior = coarse.sources.weights[:, None] * coarse.targets.weights[None]
    source = coarse.sources.marginal(setup.source)._replace(open=(costs < jnp.inf).any(axis=1))
    target = coarse.targets.marginal(setup.target)._replace(open=(costs < jnp.inf).any(axis=0))
    setup = dataclasses.replace(
        setup, cost=DenseCost(costs, None, prior, None, costs.dtype), source=source, target=target
    )
    frame, _ = Frame.fitted(setup, _or_zero(coarse.potentials.target))
    goal = Goal(jnp.asarray(_TOL, costs.dtype), jnp.int32(_MOST_SWEEPS))
    (f, g), _ = solved(problem, setup, frame, jnp.zeros_like(target.mass), Anderson(), goal)
    f, g = jnp.where(source.open, f, -jnp.inf), jnp.where(target.open, g, -jnp.inf)
    return Shift(f, g), prior / setup.unit * exp((f[:, None] + g[None] - costs) / setup.epsilon)


def _corrected(setup: Setup, coarse: Coarse, plan: Array) -> Coarse:
    """A point comes to stand for more if its partners would get more from all the points of its side."""

    def corrected(own: Subsample, side: Marginal, plan: Array, totals: Array) -> Subsample:
        tiny, side = jnp.finfo(plan.dtype).tiny, own.marginal(side)
        wanted = (plan * (totals / plan.sum(axis=0).clip(tiny))[None]).sum(axis=1)
        # An exact source has yielded in this plan, and that is to be undone too.
        factors = wanted / jnp.where(side.exact, side.mass, plan.sum(axis=1)).clip(tiny)
        return own._replace(weights=own.weights * jnp.where(factors > 0, factors, 1).clip(0.1, 10))

    extended, shipped = _extend(setup, coarse.sources, coarse.potentials.source, to_targets=True)
    _, received = _extend(setup, coarse.targets, coarse.potentials.target, to_targets=False)
    return coarse._replace(
        sources=corrected(coarse.sources, setup.source, plan, received),
        targets=corrected(coarse.targets, setup.target, plan.T, shipped),
        temperature=coarse.temperature * _REHEATING,
        corrections=coarse.corrections + 1,
        extended=setup.epsilon * (extended - (1 - 1 / coarse.temperature) * _own_part(setup.target, coarse.targets)),
    )


def _own_part(side: Marginal, subsample: Subsample) -> Array:
    """What a point's mass adds to its potential. That is in logs at any temperature, while the rest is in costs.

    A point that outweighs those of the subsample must also reach further, which is a matter of costs again.
    """
    masses = subsample.marginal(side).mass
    logs = jnp.where(side.open, jnp.minimum(side.log_mass, log(masses.min(where=masses > 0, initial=jnp.inf))), 0)
    return side.pull * (logs - jnp.average(logs, weights=side.mass))


def _extend(setup: Setup, known: Subsample, potential: Array, to_targets: bool) -> tuple[Array, Array]:
    """The potentials of a whole side, in logs, from a subsample of the other; and the totals that this then has."""
    if to_targets:
        cost, side = cost_between(setup, sources=known.points), setup.target
        largest, sums, back = cost.column_max, cost.column_sum, cost.row_sum
    else:
        cost, side = cost_between(setup, targets=known.points), setup.source
        largest, sums, back = cost.row_max, cost.row_sum, cost.column_sum

    def entries(function: Any, own: Array) -> Entries:
        other = potential / setup.epsilon + log(known.weights / setup.unit)
        return Entries(Partial(function, 1 / setup.epsilon), *((other, own) if to_targets else (own, other)))

    peak = largest(entries(_log_entry, jnp.zeros_like(side.mass)), -jnp.inf)
    side = side._replace(open=side.open & jnp.isfinite(peak))
    log_total = peak + log_or_zero(sums(entries(_entry, -peak)), side.open)
    answer = side.step(0.0, log_total)
    return answer, back(entries(_entry, jnp.where(side.open, answer, -jnp.inf)))


def _log_entry(sharpness: Array, pair: Pair, source: Array, target: Array) -> Array:
    logs = source + target - pair.cost * sharpness
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)


def _entry(sharpness: Array, pair: Pair, source: Array, target: Array) -> Array:
    return exp(_log_entry(sharpness, pair, source, target))
