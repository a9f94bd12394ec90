"""Small tools for pytrees that the other modules share."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def register(cls: type[T]) -> type[T]:
    """Register a dataclass whose `__init__` checks its arguments.

    JAX rebuilds pytrees around batched arrays and placeholders, so rebuilding must skip those checks.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in dynamic], tuple(getattr(node, name) for name in static)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, metadata = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), metadata

    def unflatten(metadata: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(static + dynamic, (*metadata, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def altered(node: T, **changes: Any) -> T:
    """A copy of a registered dataclass with some fields changed, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


class Static:
    """Makes any value a static argument of `jit`, even a callback that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.value is other.value


def concrete(tree: T) -> T | None:
    """The tree's values if they are known now, as they are under an eager `grad`; otherwise None."""

    def traced(tree: T) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    if not traced(tree):
        return tree
    tree = lax.stop_gradient(tree)
    return None if traced(tree) else tree


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if needed. Unlike `lax.cond`, this costs nothing under `vmap` if no member needs it."""
    return lax.while_loop(lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (needed, value))[
        1
    ]
