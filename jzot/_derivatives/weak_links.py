"""Derivatives that depend on weak links: those in masses and limits, and those of the potentials.

A plan can fall into blocks that exchange next to no mass. A residual below `tol` then says little about the difference
of their potentials, which sets where a further grain of mass would go, and at what price. So these derivatives are
taken at a polished point. Where the rounding of the totals leaves a potential uncertain even there, they are NaN.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jzot._derivatives.implicit import Footing, Motion, in_cost_units, level_of, shift_of
from jzot._derivatives.polishing import polish
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._tools.control import nan_if
from jzot._tools.cotangents import with_transpose


class Guards(NamedTuple):
    """Which derivatives are right or NaN across weak links. The others are taken where the loop ends."""

    in_masses: bool
    of_potentials: bool


@jax.custom_jvp
def guarded_masses(setup: Setup, footing: Footing) -> tuple[Setup, Setup, Footing]:
    """The setup, a copy for the objective, and the footing.

    They are as given, unless a mass, a weight or a limit is being differentiated.
    """
    return setup, setup, footing


@functools.partial(guarded_masses.defjvp, symbolic_zeros=True)
def _guarded_masses_jvp(primals: tuple[Setup, Footing], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (setup, footing), (change, still) = primals, tangents
    amounts = change.source, change.target, change.cost.capacity
    if all(type(leaf) is SymbolicZero for leaf in jax.tree.leaves(amounts)):
        return guarded_masses(setup, footing), (change, change, still)
    footing = polish(setup, footing)

    def voided(sources: Array, targets: Array) -> Setup:
        # Pairs that are not full, or are forbidden, keep their slope of 0.
        capacity = nan_where(change.cost.capacity, sources.any() | targets.any(), zeros="both")
        source, target = (
            nan_where(change.source, sources, zeros="tangent"),
            nan_where(change.target, targets, zeros="tangent"),
        )
        cost = dataclasses.replace(change.cost, capacity=capacity)
        return dataclasses.replace(change, cost=cost, source=source, target=target)

    level = _level_is_lost(*lax.stop_gradient((setup, footing)))
    prices = (uncertain | level for uncertain in footing.uncertain)
    return (setup, setup, footing), (voided(*footing.uncertain), voided(*prices), still)


def _level_is_lost(setup: Setup, footing: Footing) -> Array:
    """The objective's slopes are the potentials. A finite gamma times the rounding of the totals shifts them all."""
    optimum, gamma = footing.optimum, setup.target.finite_gamma
    size = jnp.maximum(abs(optimum.source.potential).max(), abs(optimum.target.potential).max())
    firm = setup.source.all_exact & setup.target.one_gamma
    return firm & (jnp.max(gamma) * jnp.finfo(size.dtype).eps > size / 200)


@jax.custom_jvp
def guarded_potentials(setup: Setup, footing: Footing) -> Shift:
    return _potentials(setup, footing)


@guarded_potentials.defjvp
def _guarded_potentials_jvp(primals: tuple[Setup, Footing], tangents: tuple[Setup, Footing]) -> tuple[Shift, Shift]:
    setup, footing = primals[0], polish(*primals)
    _, change = jax.jvp(lambda setup: _potentials(setup, footing), (setup,), (tangents[0],))
    return guarded_potentials(*primals), Shift(
        *map(functools.partial(nan_where, zeros="cotangent"), change, footing.uncertain)
    )


def _potentials(setup: Setup, footing: Footing) -> Shift:
    shift = shift_of(setup, footing)
    return in_cost_units(setup, footing.optimum, Motion(shift, level_of(setup, footing, shift)))


def nan_where(tangents: Any, uncertain: Array, zeros: Literal["tangent", "cotangent", "both"]) -> Any:
    """NaN where they are uncertain, in both modes, but for these `zeros`.

    A 0 that the caller gives must stay, or it would spoil other derivatives. One that comes out may be an underflow.
    """

    def mark(spared: bool, value: Array) -> Array:
        where = uncertain if value.ndim else uncertain.any()
        return value * nan_if(where & (value != 0) if spared else where, value.dtype)

    def void(tangent: Array) -> Array:
        if type(tangent) is SymbolicZero or tangent.dtype == jax.dtypes.float0:
            return tangent
        forward, reverse = (functools.partial(mark, zeros in (kind, "both")) for kind in ("tangent", "cotangent"))
        return with_transpose(reverse, tangent, forward)

    return jax.tree.map(void, tangents)
