"""The statement of a transport problem, and the checks of its shapes."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jzot._inputs import arrays
from jzot._pairwise import Pairwise
from jzot._sparse import Sparse, from_scipy
from jzot._tools.pytrees import register


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Ship the sources' mass to the targets, cheaply and over allowed pairs only.

        minimise   <cost, T> + epsilon * (sum T (log(T / prior) - 1)
                                          + gamma KL(T'1 | target) + source_gamma KL(T1 | source))
        such that  T >= 0,  T = 0 on forbidden pairs,  T'1 <= capacity

    An infinite weight makes its marginal exact. A pair is forbidden by `allowed=False`, a cost of `inf` or a prior of
    0. A source or target of mass 0 takes no part. This is an immutable pytree, and every number in it may be traced.

    Args:
        cost: An (m, n) array, a `Sparse`, a SciPy sparse matrix or a `Pairwise`.
        source: The m masses to ship.
        target: The n masses that the targets want.
        epsilon: The weight of the entropy, in the cost's units.
        gamma: How firmly targets hold to their mass, from 0 (free) to `inf` (exact). A scalar, or one per target.
        allowed: A mask that broadcasts to (m, n). For a sparse cost, one entry per pair.
        prior: The ideal plan, shaped like `allowed`. All ones by default.
        source_gamma: As `gamma`, for the sources. A scalar.
        capacity: The most that a target may take, `inf` for no limit. A scalar, or one per target.

    >>> problem = Problem([[0, 1], [1, 0], [2, 1]], [1, 2, 3], [4, 2], epsilon=0.5, gamma=1)
    >>> problem.replace(gamma=10).shape
    (3, 2)
    """

    cost: Array | Sparse | Pairwise
    source: Array
    target: Array
    epsilon: Array
    gamma: Array
    allowed: Array | None
    prior: Array | None
    source_gamma: Array
    capacity: Array | None
    floor: Array | None = None
    source_capacity: Array | None = None
    source_floor: Array | None = None
    pair_capacity: Array | None = None

    def __init__(
        self,
        cost: Any,
        source: Any,
        target: Any,
        *,
        epsilon: Any,
        gamma: Any,
        allowed: Any = None,
        prior: Any = None,
        source_gamma: Any = math.inf,
        capacity: Any = None,
        floor: Any = None,
        source_capacity: Any = None,
        source_floor: Any = None,
        pair_capacity: Any = None,
    ) -> None:
        if scipy.sparse.issparse(cost):
            cost = from_scipy(cost)
        data = {"source": source, "target": target}
        if not isinstance(cost, Sparse | Pairwise):
            data["cost"] = cost
        if prior is not None:
            data["prior"] = prior
        data = {name: arrays.numbers(name, value) for name, value in data.items()}
        stored = jax.tree.leaves(cost) if "cost" not in data else []
        dtype = arrays.working_dtype(*stored, *(array for array in data.values() if array.ndim))
        vars(self).update(
            {"cost": cost, "prior": None} | {name: arrays.floats(array, dtype) for name, array in data.items()},
            allowed=None if allowed is None else arrays.mask("allowed", allowed),
            epsilon=parameter("epsilon", epsilon),
            gamma=parameter("gamma", gamma),
            source_gamma=parameter("source_gamma", source_gamma),
        )
        limits = {"capacity": capacity, "floor": floor, "pair_capacity": pair_capacity}
        limits |= {"source_capacity": source_capacity, "source_floor": source_floor}
        vars(self).update({name: None if value is None else parameter(name, value) for name, value in limits.items()})
        check_shapes(self)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of sources and of targets."""
        return self.source.shape[-1], self.target.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the solution: the widest float among the cost, masses and prior, and at least float32."""
        leaves = jax.tree.leaves((self.cost, self.source, self.target, self.prior))
        return arrays.working_dtype(*(leaf for leaf in leaves if leaf.ndim))

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed."""
        return Problem(**(vars(self) | changes))


def parameter(name: str, value: Any) -> Any:
    """A float array with one type for `1`, `1.0` and `np.float32(1)`, so that they share a compilation."""
    array = arrays.numbers(name, value)
    array = array.astype(arrays.working_dtype())
    # Scalars stay on the host, where they cost nothing to make.
    return jax.device_put(array) if array.ndim and isinstance(array, np.ndarray) else array


def check_shapes(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a jzot.Problem, not {type(problem).__name__}.")
    shape = problem.cost.shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"cost has shape {shape}, but must be (m, n) with m, n >= 1. For a batch, use jax.vmap.")
    m, n = shape
    arrays.check_shape("source", problem.source, (m,), f"cost has shape {shape}, so it must be ({m},)")
    arrays.check_shape("target", problem.target, (n,), f"cost has shape {shape}, so it must be ({n},)")
    arrays.check_shape("epsilon", problem.epsilon, (), "it must be a scalar. For several values, use jax.vmap")
    for prefix, side, size in (("source_", "source", m), ("", "target", n)):
        for name in (prefix + "gamma", prefix + "capacity", prefix + "floor"):
            if (array := getattr(problem, name)) is not None and array.ndim:
                arrays.check_shape(name, array, (size,), f"it must be a scalar or ({size},), with one entry per {side}")
    for name in ("allowed", "prior", "pair_capacity"):
        if (array := getattr(problem, name)) is not None:
            _check_per_pair(name, array, problem.cost)


def _check_per_pair(name: str, array: Array, cost: Array | Sparse | Pairwise) -> None:
    if isinstance(cost, Pairwise):
        if name == "pair_capacity":
            return arrays.check_shape(name, array, (), "with a Pairwise cost it must be a scalar")
        instead = "return inf for a forbidden pair" if name == "allowed" else "subtract epsilon * log(prior)"
        raise ValueError(f"A Pairwise cost stores nothing per pair, so it takes no `{name}`. Let cost_fn {instead}.")
    if isinstance(cost, Sparse):
        if array.ndim:
            pairs = cost.values.shape
            arrays.check_shape(name, array, pairs, f"a sparse cost needs {pairs}: one entry per pair, in their order")
    elif array.ndim > 2 or any(
        size not in (1, full) for size, full in zip(array.shape[::-1], cost.shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to the cost's {cost.shape}.")
