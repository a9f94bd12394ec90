"""Small tools for pytrees that the other modules share."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")

LABELS = "_labels"  # the attribute in which a registered dataclass keeps its labels, if it has any


class Lost(enum.Enum):
    """What stands in for labels that could no longer be trusted."""

    LABELS = enum.auto()


class _Passenger:
    """Labels on their way through JAX. All compare equal, so that labels never cause a compilation.

    A cached trace thus stands for any labels, and has to forget those that it was made with.
    """

    def __init__(self, labels: Any = None, children: Any = ()) -> None:
        self.labels, self.traced, self.shapes = labels, is_traced(children), _shapes(children)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Passenger)

    def __repr__(self) -> str:
        return "labels"

    def arriving_with(self, children: Any) -> Any:
        if is_traced(children):
            return Lost.LABELS
        # A stack of trees would get the first one's labels, whereas a batch that `vmap` built has one set for all.
        shapes = _shapes(children)
        same = len(shapes) == len(self.shapes) and all(
            old[len(old) - len(new) :] == new for old, new in zip(self.shapes, shapes, strict=True)
        )
        return self.labels if same or self.traced else Lost.LABELS


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]


def register(cls: type[T]) -> type[T]:
    """Register a dataclass whose `__init__` checks its arguments.

    JAX rebuilds pytrees around batched arrays and placeholders, so rebuilding must skip those checks.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]
    nobody = _Passenger()

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, labels = [getattr(node, name) for name in dynamic], vars(node).get(LABELS)
        passenger = nobody if labels is None else _Passenger(labels, children)
        return children, (*[getattr(node, name) for name in static], passenger)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, metadata = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), metadata

    def unflatten(metadata: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        *fixed, passenger = metadata
        vars(node).update(zip(static + dynamic, (*fixed, *children), strict=True))
        if passenger.labels is not None:
            vars(node)[LABELS] = passenger.arriving_with(children)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def altered(node: T, **changes: Any) -> T:
    """A copy of a registered dataclass with some fields changed, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete(tree: T) -> T | None:
    """The tree's values if they are known now, as they are under an eager `grad`; otherwise None."""
    if not is_traced(tree):
        return tree
    tree = lax.stop_gradient(tree)
    return None if is_traced(tree) else tree


def moved(tangents: Any) -> list[int]:
    """The leaves that a JVP rule with symbolic zeros is asked about."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return [index for index, leaf in leaves if type(leaf) is not SymbolicZero and leaf.dtype != jax.dtypes.float0]


def moving(tree: T, tangents: Any) -> tuple[dict[int, Any], dict[int, Any], Callable[[dict[int, Any]], T]]:
    """The values of those leaves, their tangents, and the tree as a function of such values."""
    leaves, structure = jax.tree.flatten(tree)
    values, changes = (
        {index: each[index] for index in moved(tangents)} for each in (leaves, jax.tree.leaves(tangents))
    )

    def rebuilt(new: dict[int, Any]) -> T:
        return jax.tree.unflatten(structure, [new.get(index, leaf) for index, leaf in enumerate(leaves)])

    return values, changes, rebuilt
