"""The problem as the solver sees it: one dtype, one unit of mass, two sides alike, any form of cost."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._costs import Cost, cost_of
from jzot._problem import Problem
from jzot._solver.dual.marginal import Marginal
from jzot._tools.control import reduce_together


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    cost: Cost
    source: Marginal
    target: Marginal
    epsilon: Array
    unit: Array
    # Known before tracing to yield readily. Then a plan always exists, and no potentials float.
    soft_targets: bool = dataclasses.field(metadata={"static": True})
    prior_power: Array | None = None  # if the prior is raised to one
    # Whether a sample of the pairs preconditions the derivatives' linear system.
    sketched: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, normalised: bool = True, soft_targets: bool = False) -> "Setup":
        """`normalised` keeps the masses within the dtype's range, and makes the totals of a balanced problem agree."""
        cost = cost_of(problem)
        source, target, epsilon = jax.tree.map(
            lambda value: jnp.asarray(value, cost.dtype), (*sides_of(problem), problem.epsilon)
        )
        unit = _unit(source, target) if normalised else jnp.ones_like(epsilon)
        source, target = source.over(unit), target.over(unit)
        if normalised:
            # The totals of a balanced problem may differ by rounding, which no plan could make up.
            supply, demand = source.mass.sum(), target.mass.sum()
            rescale = source.all_exact & target.all_exact & (demand > 0) & (supply > 0)
            target = target._replace(mass=target.mass * jnp.where(rescale, supply / jnp.where(rescale, demand, 1), 1))
        return cls(cost, source.marginal(), target.marginal(), epsilon, unit, soft_targets)

    def heated(self, temperature: Array) -> "Setup":
        """The same penalties in the cost's units, at a larger epsilon."""
        source, target = (
            side if side.gamma is None else side._replace(gamma=side.gamma / temperature)
            for side in (self.source, self.target)
        )
        return dataclasses.replace(self, source=source, target=target, epsilon=self.epsilon * temperature)

    @property
    def limits_pairs(self) -> bool:
        return self.cost.capacity is not None

    @property
    def can_level(self) -> bool:
        """Whether a common shift of the targets' potentials only rescales the plan."""
        return self.source.uniform and self.target.uniform and not self.limits_pairs

    @property
    def balanced(self) -> bool:
        """Whether both sides are known before tracing to be exact."""
        return self.source.gamma is None and self.target.gamma is None

    @property
    def scales(self) -> tuple[Array, Array | float]:
        """The factors on the cost and on the log of the prior, in the kernel's exponent."""
        return 1 / self.epsilon, 1.0 if self.prior_power is None else self.prior_power


class Terms(NamedTuple):
    """One side's arguments, as the user gave them. `solve` drops a gamma that it knows to be infinite."""

    mass: Array
    gamma: Array | None
    floor: Array | None
    capacity: Array | None

    @property
    def exact(self) -> Array:
        return jnp.array(True) if self.gamma is None else self.gamma == jnp.inf

    @property
    def all_exact(self) -> Array:
        return jnp.all(self.exact | (self.mass == 0)) if self.exact.ndim else self.exact

    @property
    def smallest(self) -> Array:
        """Each entry's smallest exact mass or limit that is not 0, or `inf`."""
        smallest = jnp.where(self.exact & (self.mass > 0), self.mass, jnp.inf)
        for limit in (self.floor, self.capacity):
            if limit is not None:
                smallest = jnp.minimum(smallest, jnp.where((limit > 0) & (self.mass > 0), limit, jnp.inf))
        return smallest

    def over(self, unit: Array) -> "Terms":
        def scaled(amount: Array) -> Array:
            # What underflows in this unit must stay open: it may be all that some entry can reach. And 0 and inf
            # have no derivative.
            used = (amount > 0) & (amount < jnp.inf)
            positive = jnp.clip(
                jnp.where(used, amount, 1) / unit, jnp.finfo(unit.dtype).tiny, jnp.finfo(unit.dtype).max
            )
            return jnp.where(used, positive, jnp.where(amount > 0, jnp.inf, 0))

        return Terms(scaled(self.mass), self.gamma, *jax.tree.map(scaled, (self.floor, self.capacity)))

    def marginal(self) -> Marginal:
        # An exact entry either fits its limits or makes the problem infeasible, so its rule ignores them.
        floor, capacity = (
            None if limit is None else jnp.broadcast_to(jnp.where(self.exact, idle, limit), self.mass.shape)
            for limit, idle in ((self.floor, 0), (self.capacity, jnp.inf))
        )
        return Marginal.of(self.mass, self.gamma, floor, capacity)


def sides_of(problem: Problem) -> tuple[Terms, Terms]:
    return (
        Terms(problem.source, problem.source_gamma, problem.source_floor, problem.source_capacity),
        Terms(problem.target, problem.gamma, problem.floor, problem.capacity),
    )


def _unit(source: Terms, target: Terms) -> Array:
    """The sources' total, or less if a total that must be met would then come near underflow."""
    tiny = float(jnp.finfo(source.mass.dtype).tiny)
    total, of_sources = reduce_together([source.mass], [-source.smallest])
    (of_targets,) = reduce_together(maxima=[-target.smallest])
    roomy = -jnp.maximum(of_sources, of_targets) / tiny**0.5
    return jnp.where(total > 0, jnp.clip(roomy, jnp.maximum(total * tiny**0.3, tiny), total), 1)
