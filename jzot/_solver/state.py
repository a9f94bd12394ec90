"""What a solve keeps from step to step, whatever its method."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Point

NO_STATUS = -1  # one that no `Solution` has


class Phase(enum.IntEnum):
    """What comes next. Up to RETREAT, that is another step of the descent, as the steps in one frame are called."""

    START = 0  # the first point of a descent
    DESCEND = 1
    RETREAT = 2  # the method has rejected the last point, and tries another in its place
    ABSORB = 3  # a new frame
    HAND_OVER = 4  # the method has given up
    DONE = 5
    VOID = 6  # nothing, for there is no plan to return


def phase_of(*cases: tuple[Array | bool, Phase | Array], otherwise: Phase | Array) -> Array:
    """The phase of the first case that holds."""
    phase = jnp.asarray(otherwise, jnp.int32)
    for holds, then in reversed(cases):
        phase = jnp.where(holds, jnp.asarray(then, jnp.int32), phase)
    return phase


class Record(NamedTuple):
    """The best point so far, to tell slow progress from none."""

    error: Array
    offset: Array
    iterations: Array  # when it was found
    idle_steps: Array  # since then
    stalls: Array  # how often it has stood for too long

    @classmethod
    def empty(cls, offset: Array, iterations: Array) -> "Record":
        return cls(jnp.full((), jnp.inf, offset.dtype), offset, iterations, jnp.int32(0), jnp.int32(0))


class State(NamedTuple):
    """The target potential is `frame.target.base + epsilon * offset`, up to its level."""

    phase: Array
    frame: Frame
    frames: Array  # how many have been fitted to the cost; 0 in the plain one
    offset: Array  # to be evaluated next
    point: Point  # the last that was
    iterations: Array
    record: Record
    fault: Array  # a status that no step can change, or NO_STATUS

    @property
    def descending(self) -> Array:
        return self.phase <= Phase.RETREAT

    @property
    def running(self) -> Array:
        return self.phase <= Phase.ABSORB
