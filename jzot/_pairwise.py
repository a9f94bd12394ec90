"""The cost that users give as a function of two points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jzot._inputs import arrays
from jzot._tools.pytrees import register


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Pairwise:
    """A cost that is never stored: `cost_fn(x_i, y_j)` gives a scalar, and `inf` forbids the pair.

    `x` and `y` are pytrees of arrays, with the sources and the targets along their first axes. Gradients reach both,
    and whatever `cost_fn` closes over.

    >>> Pairwise(lambda x, y: (x - y) ** 2, jnp.zeros(3), jnp.ones(2)).shape
    (3, 2)
    """

    cost_fn: Callable[[Any, Any], Array] = dataclasses.field(metadata={"static": True})
    x: Any
    y: Any

    def __init__(self, cost_fn: Callable[[Any, Any], Array], x: Any, y: Any) -> None:
        if not callable(cost_fn):
            raise TypeError(f"cost_fn must be a function of two points, not {type(cost_fn).__name__}.")
        vars(self).update(cost_fn=cost_fn, x=_points("x", x), y=_points("y", y))

    @property
    def shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.x)[0]), len(jax.tree.leaves(self.y)[0])


def _points(name: str, tree: Any) -> Any:
    def is_list_of_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))

    tree = jax.tree.map(lambda leaf: jnp.asarray(arrays.numbers(name, leaf)), tree, is_leaf=is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(f"The arrays in {name} must share a first axis, with one entry per point, but have {shapes}.")
    return tree
