"""The first frame, and the move from one frame to the next."""

import jax.numpy as jnp
from jax import Array

from jzot._solution import Status
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Dual
from jzot._solver.dual.setup import Setup
from jzot._solver.state import Phase, State, phase_of
from jzot._solver.verdict.certificate import proves_infeasible
from jzot._tools.control import reduce_together


def first_offset(dual: Dual, init: Array | None) -> Array:
    """The target potential `init`, in the plain frame."""
    target, limits = dual.target, jnp.finfo(dual.base.dtype)
    if init is None:
        return jnp.zeros_like(dual.base)
    # A free target has a potential of 0, or less while it is full, or more while it is at its floor.
    held = jnp.where(init > 0, target.least > 0, target.most < jnp.inf)
    init = jnp.where(target.open & (init > -jnp.inf) & (held | ~target.free), init, 0)
    if dual.levelled:
        init -= jnp.sum(init * (target.mass / target.mass.sum().clip(limits.tiny)))
    return (init / dual.setup.epsilon).clip(-limits.max / 4, limits.max / 4)


def absorb(dual: Dual, state: State, setup: Setup, move: Array | float = 0.0) -> State:
    """Take the offset, and a further `move` in the cost's units, into a frame that is fitted to `setup`.

    That takes passes over the cost, which also find its bad values, and the masses that it leaves without a pair.
    """
    level = dual.spare_level(state.point)
    move += dual.setup.epsilon * (state.offset - level)
    move = jnp.where(jnp.isfinite(state.frame.target.base + move), move, 0)  # or it would pass for a bad cost
    frame, bad_rows = Frame.fitted(setup, state.frame.target.base + move)
    frame = dual.rows.adopt(frame, state.point.sweep)
    # What rounding kept out of the new base stays in the offset, as far as that leaves room to move.
    absorbed, new = frame.target.base - state.frame.target.base, Dual(setup, frame)
    room = new.precise_range(new.base) / 8
    offset = jnp.clip((move - absorbed) / setup.epsilon, -room, room)

    no_target, no_source = (
        ((side.least > 0) & ~end.open).astype(offset.dtype)
        for side, end in zip((setup.source, setup.target), frame, strict=True)
    )
    invalid, no_target = reduce_together(maxima=[bad_rows.astype(offset.dtype), no_target])
    stranded = no_target + reduce_together(maxima=[no_source])[0] > 0
    fault = jnp.where(invalid > 0, Status.INVALID_INPUT, jnp.where(stranded, Status.INFEASIBLE, state.fault))
    return state._replace(
        phase=phase_of((stranded | (invalid > 0), Phase.VOID), otherwise=Phase.START),
        frame=frame,
        frames=state.frames + 1,
        offset=offset,
        point=state.point._replace(sweep=dual.rows.blank()) if setup.limits_pairs else state.point,
        record=state.record._replace(offset=state.record.offset - level - absorbed / setup.epsilon),
        fault=fault.astype(jnp.int32),
    )


def certified(setup: Setup, state: State, tol: Array) -> State:
    """With the fault INFEASIBLE, if the potentials of a new frame prove it."""
    if setup.soft_targets:
        return state
    # The two kinds of prices take turns, so that the proof is compiled once.
    proven = proves_infeasible(setup, state.frame, tol, rounded=(state.frames & 1) == 0)
    return state._replace(fault=jnp.where(proven, jnp.maximum(state.fault, int(Status.INFEASIBLE)), state.fault))
