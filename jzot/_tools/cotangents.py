"""A cotangent of 0 gives 0, even through NaN. So a failed member that a loss leaves out does not spoil its batch.

The results tell the arguments whether any cotangent has reached them, by a scalar that passes beside the function.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jzot._tools.control import batched_like, filled
from jzot._tools.pytrees import moving
from jzot._tools.sharding import varying_like

T = TypeVar("T")


def sparing_zeros(function: Callable[..., T], *arguments: Any, member: Array) -> T:
    """`function(*arguments)`. Under `vmap`, the scalar `member` must be batched if a member can fail by itself.

    Every argument then gets a cotangent. So one that most often needs none, and is dear to differentiate, stays out.
    """
    token = filled(lax.stop_gradient(member).astype(jnp.float32), 1)
    arguments, token = _entered(batched_like(arguments, token), token)
    return _left(function(*arguments), token)


def with_transpose(transposed: Callable[[T], T], tangents: T, forward: Callable[[T], T] = lambda same: same) -> T:
    """JAX takes this for the identity, and so can transpose it. In truth each mode runs its own function."""
    return lax.custom_linear_solve(lambda same: same, tangents, lambda _, x: forward(x), lambda _, x: transposed(x))


@jax.custom_jvp
def _entered(arguments: Any, token: Array) -> tuple[Any, Array]:
    return arguments, token


@functools.partial(_entered.defjvp, symbolic_zeros=True)
def _entered_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (_, token), (_, changes, changes_at) = primals, moving(tangents[0], tangents[0])
    if not changes:
        return _entered(*primals), tangents

    def spared(cotangents: tuple[Any, Array]) -> tuple[Any, Array]:
        slopes, heard = cotangents
        return jax.tree.map(lambda slope: jnp.where((heard == 0) & jnp.isnan(slope), 0, slope), slopes), heard

    # JAX cannot transpose a solve if a part of its right side is known to be 0.
    zero = jnp.where(token == 1, 0, min(changes.values(), key=jnp.size).sum().astype(token.dtype))
    changes, zero = with_transpose(spared, varying_like((changes, zero), token))
    return _entered(*primals), (changes_at(changes), zero)


@jax.custom_jvp
def _left(results: T, token: Array) -> T:
    return results


@functools.partial(_left.defjvp, symbolic_zeros=True)
def _left_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    def telling(cotangents: tuple[Array, Array]) -> tuple[Array, Array]:
        cotangent, heard = cotangents
        return cotangent, jnp.where(abs(cotangent).sum() != 0, jnp.inf, heard)

    def told(change: Array) -> Array:
        """The token is 1. By the product with it, a second derivative too hears of the first one's cotangent."""
        tied = jnp.where(token == 1, change, zero.astype(change.dtype))  # since the change may be known to be 0
        return with_transpose(telling, (tied, zero * token))[0]

    (_, token), (changes, zero) = primals, tangents
    if type(zero) is SymbolicZero:
        return _left(*primals), changes
    # Each result has its own, so that one which the loss does not use still compiles nothing.
    _, moved, changes_at = moving(changes, changes)
    return _left(*primals), changes_at(jax.tree.map(told, moved))
