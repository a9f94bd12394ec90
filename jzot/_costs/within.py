"""A cost among the points of one side, as Gromov-Wasserstein compares them: dense, or pairwise and never stored."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jzot._arguments.labels import alignment, subscript
from jzot._arguments.per_pair import is_sparse
from jzot._costs.compiled import compiled
from jzot._costs.dense_cost import DenseCost
from jzot._costs.interface import Entries, Pair
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._costs.plans import look_up
from jzot._inputs import arrays
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._tools.pytrees import LABELS, Lost, concrete
from jzot._tools.sharding import with_automatic_axes

Within = DenseCost | PairwiseCost
_RULE = "must be finite"


def read_within(problem: Problem, side: str, cost: Any) -> arrays.Numbers | Pairwise:
    """The argument `source_cost` or `target_cost`, with both axes in the order of that side."""
    name, size, known = f"{side}_cost", len(getattr(problem, side)), alignment(problem)
    if is_sparse(cost):
        raise TypeError(
            f"{name} must be dense or Pairwise, not sparse, since every two {side}s need a cost. "
            "Pass its dense array if an absent entry means 0."
        )
    if not isinstance(cost, Pairwise):
        cost = arrays.numbers(name, known.square(name, cost, side))
    elif (labels := vars(cost).get(LABELS, {})) is not Lost.LABELS:
        for dimension in labels.values():
            if dimension.order(known[side], name, f"{side}s") is not None:
                raise ValueError(f"{name} has the {side}s in another order. Put its x and its y in the problem's.")
            known.learn(side, dimension)
    if cost.shape != (size, size):
        cure = " For a batch, use jax.vmap." if len(cost.shape) > 2 else ""
        raise ValueError(
            f"{name} has shape {cost.shape}, but the problem has {size} {side}s, so it must be {size, size}.{cure}"
        )
    return cost


def as_data(cost: arrays.Numbers | Pairwise, dtype: np.dtype) -> Within:
    if isinstance(cost, Pairwise):
        traced = PairwiseCost.of(cost, None, dtype)
        # The caches of compiled code must not keep the user's function alive.
        return dataclasses.replace(traced, program=dataclasses.replace(traced.program, cost_fn=None))
    return DenseCost(arrays.floats(cost, dtype), None, None, None, dtype)


def call_with_both(function: Callable[..., Any], costs: tuple[Within, Within], *arguments: Any, **static: Any) -> Any:
    """`function(costs, *arguments, **static)` under `jit`. The code is kept for as long as both programs are."""
    names, programs = tuple(static), [cost.program for cost in costs if isinstance(cost, PairwiseCost)]
    jitted = functools.reduce(lambda inner, program: program.jit(inner, names), programs, function)
    return (jitted if programs else compiled(function, names))(costs, *arguments, **static)


def check_within(problem: Problem, side: str, cost: Within) -> None:
    """Name the first entry that is not finite, if the values are known."""
    name = f"{side}_cost"

    def in_words(index: tuple[int, ...]) -> str:
        return ", ".join(subscript(problem, **{side: each}) for each in index)

    if isinstance(cost, DenseCost):
        if (values := concrete(cost.cost)) is not None:
            arrays.refuse(name, values, ~np.isfinite(arrays.on_host(values)), _RULE, in_words)
    elif (known := concrete(cost)) and (fault := concrete(known.call_compiled(_first_fault, known))) and fault[0]:
        count, row, column, value = (number.item() for number in fault)
        raise ValueError(f"{name} {_RULE}, but {name}[{in_words((row, column))}] is {value}. {arrays.how_many(count)}")


def _first_fault(cost: PairwiseCost) -> tuple[Array, ...]:
    """How many there are; and its row, column and value."""

    def find(cost: PairwiseCost) -> tuple[Array, ...]:
        counts = cost.row_sum(Entries(Partial(_is_bad)))
        row, columns = (counts > 0).argmax(), jnp.arange(len(counts))
        values = look_up(shifted(cost, 0), jnp.full_like(columns, row), columns, 0)
        column = (~jnp.isfinite(values)).argmax()
        return counts.sum().astype(int), row, column, values[column]

    return with_automatic_axes(find, cost.x, lambda _, replicated: replicated)(cost)


def _is_bad(pair: Pair, *_: None) -> Array:
    return (~jnp.isfinite(pair.cost)).astype(pair.cost.dtype)


def shifted(cost: Within, centre: Array | float, power: int = 1) -> Any:
    """`(cost - centre) ** power`, as a matrix that has `@` and `.T`."""
    return cost.matrix(Entries(Partial(_POWERS[power], centre)))


def _difference(centre: Array, pair: Pair, *_: None) -> Array:
    return pair.cost - centre


def _square(centre: Array, pair: Pair, *_: None) -> Array:
    return (pair.cost - centre) ** 2


_POWERS = {1: _difference, 2: _square}
