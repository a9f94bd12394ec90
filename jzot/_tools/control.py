"""Loops, branches and reductions that stay cheap to compile, and cheap to run under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._tools.sharding import varying_like

T = TypeVar("T")
# A joint reduction adds its terms in a line, which is slow and loses float32 digits beyond this length.
_LONGEST_JOINT_REDUCTION, _LONGEST_ROUGH_REDUCTION = 512, 4096
# An accelerator sweeps about this many pairs while it would wait for the host once. That is an estimate, not measured.
_WORK_OF_A_WAIT, _MOST_STEPS = 2**23, 8


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it is set for any member. Control flow on it is the same for all of them.

    Of a number it is the largest, which a CPU finds sooner than it does any of many flags.
    """
    return flag


@anywhere.def_vmap
def _in_any_member(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag.max(axis=0, initial=0) if batched[0] else flag), False


@jax.custom_batching.custom_vmap
def active(flag: Array) -> Array:
    """`flag`, in code that only runs if it is set `anywhere`. Outside `vmap` it is true, which the compiler can use."""
    return jnp.ones_like(flag)


@active.def_vmap
def _for_each_member(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


@jax.custom_batching.custom_vmap
def _members(flag: Array) -> Array:
    """How many members of a batch share this call."""
    return jnp.float32(1)


@_members.def_vmap
def _all_members(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _members(flag.any(axis=0) if batched[0] else flag) * size, False


def repeat(running: Callable[[T], Array], step: Callable[[T], T], state: T, work: int | None = None) -> T:
    """`lax.while_loop`, for a `step` that leaves a finished state as it is.

    Under `vmap`, all members then step together, and JAX need not copy every state to hold the finished ones still.
    An accelerator waits for the host at each test, so it takes several steps at a time if their `work`, in pairs, is
    small. Such a step cannot rely on `active`.
    """
    state = varying_like(state, state)

    def once_more(old: T) -> T:
        return varying_like(step(old), old)

    def turn(state: T) -> T:
        if work is None or work > _WORK_OF_A_WAIT // 2:
            return once_more(state)
        steps = (_WORK_OF_A_WAIT / max(work, 1) / _members(running(state))).clip(1, _MOST_STEPS).astype(jnp.int32)
        steps = lax.platform_dependent(cpu=lambda: jnp.int32(1), default=lambda: steps)
        return lax.fori_loop(jnp.int32(0), steps, lambda _, state: once_more(state), state)

    return lax.while_loop(lambda state: anywhere(running(state)), turn, state)


def once(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if it is needed `anywhere`.

    This is a loop of at most one turn. A branch would copy what it leaves alone, and from an ordinary loop XLA would
    hoist masked copies of the cost, to be stored whether the loop runs or not.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        value = varying_like(value, (needed, value, jax.eval_shape(update, value)))

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return varying_like((jnp.array(False), update(carry[1])), carry)

    start = anywhere(needed), value
    return lax.while_loop(lambda carry: carry[0], turn, varying_like(start, start))[1]


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if needed. Unlike `lax.cond`, this costs nothing under `vmap` if no member needs it."""
    return once(needed, lambda value: choose(active(needed), update(value), value), value)


def choose(condition: Array, this: T, otherwise: T) -> T:
    """`jnp.where` for each leaf."""
    return jax.tree.map(lambda new, old: new if new is old else jnp.where(condition, new, old), this, otherwise)


def reduce_together(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), rough: bool = False) -> tuple[Array, ...]:
    """The sums and then the maxima of vectors of one length and dtype, with no derivative.

    XLA compiles three kernels for each separate reduction, and one for a joint one. `rough` sums may lose digits.
    """
    sums, maxima = lax.stop_gradient((tuple(sums), tuple(maxima)))
    vectors = varying_like(sums + maxima, (sums, maxima))
    length, longest = len(vectors[0]), _LONGEST_ROUGH_REDUCTION if rough else _LONGEST_JOINT_REDUCTION
    # Up to 32 terms, a separate reduction is one kernel too, and is vectorised.
    if length > longest or (length <= 32 and len(vectors) <= 4):
        return *map(jnp.sum, sums), *map(jnp.max, maxima)
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)
    starts = tuple(np.array([0] * len(sums) + [-np.inf] * len(maxima), vectors[0].dtype))

    def combine(left: Any, right: Any) -> tuple[Array, ...]:
        return tuple(operation(a, b) for operation, a, b in zip(operations, left, right, strict=True))

    return lax.reduce(vectors, starts, combine, (0,))


def any_of(flags: Array, dtype: Any) -> Array:
    """`flags.any()` for a vector. If it is short, this shares its kernels with the other maxima of that dtype."""
    return flags.any() if len(flags) > _LONGEST_JOINT_REDUCTION else flags.astype(dtype).max() > 0


def ratio(part: Array, whole: Array) -> Array:
    """0 where there is no whole."""
    return part / jnp.where(whole != 0, whole, jnp.inf)


def nan_if(condition: Array, dtype: Any) -> Array:
    """NaN where the condition holds and 1 elsewhere. A literal NaN would set off `jax.debug_nans` in every call."""
    kept = (~condition).astype(dtype)
    return kept / kept


def filled(like: Array, value: float) -> Array:
    """`jnp.full_like` that stays batched under `vmap`, as a custom rule's value must be whenever its derivative is."""
    return jnp.where(True, value, like)


def batched_like(tree: T, scalar: Array) -> T:
    """The same values, batched under `vmap` if the scalar is, for the reason in `filled`."""
    return jax.tree.map(lambda leaf: jnp.where(scalar == 0, leaf, leaf), tree)


@jax.custom_jvp
def with_value(expression: Array, value: Array) -> Array:
    """`expression`, with all its derivatives, where its value is known already and need not be computed."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]
