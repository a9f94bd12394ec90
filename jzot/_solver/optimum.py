"""Where the loop ended, in the terms that derivatives and results need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Dual, Point
from jzot._solver.dual.rows import LocalPlan
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.precise import exp


class Side(NamedTuple):
    """The sources or the targets at the optimum, in log units and the setup's unit of mass."""

    potential: Array
    total: Array
    log_total: Array  # finite even where the total underflows


class Optimum(NamedTuple):
    frame: Frame
    point: Point
    plan: LocalPlan
    source: Side
    target: Side
    epsilon: Array
    verdict: Verdict

    @classmethod
    def of(cls, dual: Dual, point: Point, verdict: Verdict) -> "Optimum":
        level, log_scale = dual.level(point)
        # A large level can cancel large bases. In the cost's units, that loses no digits.
        level = level * dual.setup.epsilon
        potential, log_total = dual.rows.potentials(point.sweep, level)
        source = Side(potential, dual.rows.totals(point.sweep, log_scale), log_total)
        target = Side(
            potential=jnp.where(
                dual.target.open, (dual.frame.target.base + level) / dual.setup.epsilon + point.offset, 0
            ),
            total=exp(log_scale) * point.column,
            log_total=point.log_column + (log_scale - point.log_scale),
        )
        plan = dual.rows.plan(point.sweep, point.offset, log_scale)
        return cls(dual.frame, point, plan, source, target, dual.setup.epsilon, verdict)
