"""What a very small subsample tells about the problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jzot._costs.storing import all_costs
from jzot._multiscale.thinning import Subsample, cost_between, thinned
from jzot._solver.dual.setup import Setup
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like

_POINTS, _SWEEPS, _EASY_RESIDUAL = 256, 6, 3e-3


class Probe(NamedTuple):
    hard: Array  # whether plain sweeps would take longer than sampling does
    spread: Array  # of the costs, and at least epsilon

    @classmethod
    def of(cls, setup: Setup) -> "Probe":
        """From a few d-updates, in logs."""
        sources, targets, costs = thinned(setup, _POINTS)
        allowed = costs < jnp.inf
        spread = jnp.mean(abs(costs - jnp.mean(costs, where=allowed)), where=allowed)
        logs = log(sources.weights / setup.unit)[:, None] + log(targets.weights)[None] - costs / setup.epsilon
        source, target = sources.marginal(setup.source), targets.marginal(setup.target)
        source, target = source._replace(open=allowed.any(axis=1)), target._replace(open=allowed.any(axis=0))

        def update(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            potential, _ = last
            rows = source.step(0.0, logsumexp(logs + potential[None], axis=1))
            columns = logsumexp(logs + rows[:, None], axis=0)
            new = target.step(0.0, columns)
            # A common change is left out, since the solver finds the level at once.
            shares, change = jax.nn.softmax(columns + new), new - potential
            return new, (shares * abs(change - (shares * change).sum())).sum()

        start = varying_like((jnp.zeros_like(target.mass), spread), setup)
        residual = lax.fori_loop(0, _SWEEPS, update, start)[1]
        return cls(~((residual < _EASY_RESIDUAL) | _is_matched(setup, sources)), jnp.fmax(spread, setup.epsilon))


def _is_matched(setup: Setup, sources: Subsample) -> Array:
    """Whether these sources each have a twin among all targets, which takes their mass and no other's.

    A cloud and a slightly moved copy of it are then solved from the start. Two subsamples of them would not be.
    """
    source, target = setup.source, setup.target
    rows = jnp.where(target.open[None], all_costs(cost_between(setup, sources.points)), jnp.inf)
    twins = lax.argmin(rows, 1, jnp.int32)
    columns = all_costs(cost_between(setup, targets=twins))
    mutual = lax.argmin(jnp.where(source.open[:, None], columns, jnp.inf), 0, jnp.int32) == sources.points
    share = mutual / exp((rows.min(axis=1, keepdims=True) - rows) / setup.epsilon).sum(axis=1)
    sent, wanted = sources.take(source.mass) / source.mass.sum(), target.mass[twins] / target.mass.sum()
    return jnp.sum(sources.weights * abs(share * sent - wanted), where=sent > 0) < _EASY_RESIDUAL
