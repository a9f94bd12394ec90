"""Derivatives that depend on weak links: those in masses and limits, and those of the potentials.

A plan can fall into blocks that exchange next to no mass. A residual below `tol` then says little about the difference
of their potentials, which sets where a further grain of mass would go, and at what price. So these derivatives are
taken at a polished point. Where the rounding of the totals leaves a potential uncertain even there, they are NaN.
"""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jzot._derivatives.implicit import Footing, in_cost_units, motion_of
from jzot._derivatives.polishing import polish
from jzot._solver.rows import Shift
from jzot._solver.setup import Setup
from jzot._tools.control import nan_if


@jax.custom_jvp
def guarded_masses(setup: Setup, footing: Footing) -> tuple[Setup, Footing]:
    """Both as they are, unless a mass, a weight or a limit is being differentiated."""
    return setup, footing


@functools.partial(guarded_masses.defjvp, symbolic_zeros=True)
def _guarded_masses_jvp(primals: tuple[Setup, Footing], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (setup, footing), change = primals, tangents[0]
    if all(
        type(leaf) is SymbolicZero for leaf in jax.tree.leaves((change.source, change.target, change.cost.capacity))
    ):
        return guarded_masses(setup, footing), tangents
    footing = polish(setup, footing)
    sources, targets = footing.uncertain
    cost = dataclasses.replace(change.cost, capacity=_void(change.cost.capacity, sources.any() | targets.any()))
    source, target = _void(change.source, sources), _void(change.target, targets)
    return (setup, footing), (dataclasses.replace(change, cost=cost, source=source, target=target), tangents[1])


@jax.custom_jvp
def guarded_potentials(setup: Setup, footing: Footing) -> Shift:
    return _potentials(setup, footing)


@guarded_potentials.defjvp
def _guarded_potentials_jvp(primals: tuple[Setup, Footing], tangents: tuple[Setup, Footing]) -> tuple[Shift, Shift]:
    setup, footing = primals[0], polish(*primals)
    _, change = jax.jvp(lambda setup: _potentials(setup, footing), (setup,), (tangents[0],))
    return guarded_potentials(*primals), Shift(*map(_void, change, footing.uncertain))


def _potentials(setup: Setup, footing: Footing) -> Shift:
    return in_cost_units(setup, footing.optimum, motion_of(setup, footing))


def _void(tangents: Any, uncertain: Array) -> Any:
    """NaN where they are uncertain, in both modes. A 0 stays 0, so that it does not spoil other derivatives."""

    def mark(_: Any, tangent: Array) -> Array:
        return tangent * nan_if((uncertain if tangent.ndim else uncertain.any()) & (tangent != 0), tangent.dtype)

    def void(tangent: Array) -> Array:
        if type(tangent) is SymbolicZero or tangent.dtype == jax.dtypes.float0:
            return tangent
        # JAX takes this for the identity, and so can transpose it.
        return lax.custom_linear_solve(lambda same: same, tangent, mark, symmetric=True)

    return jax.tree.map(void, tangents)
