"""A cotangent of 0 gives 0, even through NaN. So a failed member that a loss leaves out does not spoil its batch.

The results tell the arguments whether any cotangent has reached them, by a scalar that passes beside the function.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._tools.control import batched_like, filled
from jzot._tools.pytrees import moving
from jzot._tools.sharding import varying_like

T = TypeVar("T")


def sparing_zeros(function: Callable[..., T], *arguments: Any, member: Array) -> T:
    """`function(*arguments)`. Under `vmap`, the scalar `member` must be batched if a member can fail by itself."""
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
        return cotangent, jnp.where(jnp.any(cotangent != 0), jnp.inf, heard)

    # One for each result, so that those the loss does not use still compile nothing. The token is 1, and with this
    # product a second derivative too hears of the first one's cotangent.
    _, changes, changes_at = moving(tangents[0], tangents[0])
    changes = {index: with_transpose(telling, (each, tangents[1] * primals[1]))[0] for index, each in changes.items()}
    return _left(*primals), changes_at(changes)
