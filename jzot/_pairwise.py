"""The cost that users give as a function of two points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jzot._inputs import arrays
from jzot._inputs.points import take_point_labels
from jzot._tools.pytrees import LABELS


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Pairwise:
    """A cost that is never stored: `cost_fn(x_i, y_j)` gives a scalar, and `inf` forbids the pair.

    `x` and `y` are pytrees of arrays, with the sources and the targets along their first axes. Gradients reach both,
    and whatever `cost_fn` holds or closes over. If `cost_fn` is a pytree, such as a module of equinox or flax NNX or a
    `jax.tree_util.Partial`, its arrays and floats are leaves of this one.

    >>> Pairwise(lambda x, y: (x - y) ** 2, jnp.zeros(3), jnp.ones(2)).shape
    (3, 2)
    """

    cost_fn: Callable[[Any, Any], Array]
    x: Any
    y: Any

    def __init__(self, cost_fn: Callable[[Any, Any], Array], x: Any, y: Any) -> None:
        if not callable(cost_fn):
            raise TypeError(f"cost_fn must be a function of two points, not {type(cost_fn).__name__}.")
        x, y, labels = take_point_labels(x, y)
        vars(self).update(cost_fn=cost_fn, x=_points("x", x), y=_points("y", y))
        if labels:
            vars(self)[LABELS] = labels

    @property
    def shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.x)[0]), len(jax.tree.leaves(self.y)[0])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, Any]], None]:
        weights = vars(self)["_placeholders"] if "_placeholders" in vars(self) else jax.tree.map(_hide, self.cost_fn)
        return [(GetAttrKey("cost_fn"), weights), (GetAttrKey("x"), self.x), (GetAttrKey("y"), self.y)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Pairwise":
        weights, x, y = children
        node = object.__new__(cls)
        vars(node).update(cost_fn=jax.tree.map(_reveal, weights, is_leaf=lambda part: type(part) is _Code), x=x, y=y)
        # JAX also fills trees with axes and markers, which must come out as leaves again.
        if not all(map(is_array, jax.tree.leaves(weights))):
            vars(node).update(_placeholders=weights)
        return node


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array) or (isinstance(leaf, np.ndarray | np.number) and leaf.dtype.kind not in "OSU")


@jax.tree_util.register_static
class _Code:
    """A part of a cost function that is no weight, such as an activation, a flag, or a whole plain function."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> tuple[type, Any]:
        try:
            hash(self.value)
        except TypeError:
            return type(self.value), id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.value)


def _hide(leaf: Any) -> Any:
    if type(leaf) is float:
        with jax.ensure_compile_time_eval():
            return jnp.asarray(leaf)
    return leaf if is_array(leaf) else _Code(leaf)


def _reveal(part: Any) -> Any:
    return part.value if type(part) is _Code else part


def _points(name: str, tree: Any) -> Any:
    def is_list_of_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(leaf) or not np.ndim(leaf) for leaf in jax.tree.leaves(node))

    tree = jax.tree.map(lambda leaf: arrays.on_device(name, leaf), tree, is_leaf=is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(f"The arrays in {name} must share a first axis, with one entry per point, but have {shapes}.")
    return tree
