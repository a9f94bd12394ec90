"""Changes to a traced cost function that keep its value, and let it run with other numbers or on other devices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.sharding import NamedSharding


def without_scalars(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Turn the floats written in a jaxpr into its first inputs, so that new values need no new compilation."""
    scalars: dict[Var, np.ndarray] = {}

    def lifted(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", bool)
        if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, jnp.floating)):
            return atom
        scalars[variable := Var(atom.aval)] = np.asarray(atom.val, dtype)
        return variable

    # XLA makes a known power, such as 2.0, many times cheaper. Under `shard_map`, see `with_casts_made`.
    mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
    equations = [
        equation
        if mapped or equation.primitive is lax.pow_p
        else equation.replace(invars=list(map(lifted, equation.invars)))
        for equation in jaxpr.eqns
    ]
    inputs = [*scalars, *jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), list(scalars.values())


def with_casts_made(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Under `shard_map`, cast now each constant that the jaxpr only ever casts to a varying type.

    A linear solve casts all that its products close over, after tracing them, and a second cast is an error.
    """
    constants, equations = list(constants), list(jaxpr.eqns)
    for index, variable in enumerate(jaxpr.invars[: len(constants)]):
        uses = [k for k, equation in enumerate(equations) if any(atom is variable for atom in equation.invars)]
        casts = {equations[k].params["axes"] if equations[k].primitive.name == "pvary" else None for k in uses}
        if len(casts) == 1 and (axes := casts.pop()):
            constants[index] = lax.pcast(constants[index], axes, to="varying")
            for k in uses:
                equations[k] = equations[k].replace(primitive=lax.copy_p, params={})
    return jaxpr.replace(eqns=equations), constants


def outside_shard_map(closed: Any) -> Any:
    """A jaxpr that was traced inside `shard_map`, traced again without the casts and types that name its axes."""

    def plain(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return outside_shard_map(value)
        if isinstance(value, Literal):
            number = np.array(value.val, getattr(value.aval, "dtype", None))
            return Literal(number, jax.typeof(number))
        if type(value) in (tuple, list):
            return type(value)(map(plain, value))
        return None if isinstance(value, NamedSharding) else value

    def untyped(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == "pvary":
            equation = copy.replace(invars=equation.invars, outvars=equation.outvars)
        params = {name: plain(value) for name, value in equation.params.items()}
        return equation.replace(invars=plain(equation.invars), params=params, ctx=copy.ctx)

    (copy,) = jax.make_jaxpr(lambda array: lax.copy_p.bind(array))(0).eqns
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    jaxpr = jaxpr.replace(eqns=list(map(untyped, jaxpr.eqns)), outvars=plain(jaxpr.outvars))
    types = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars)
    traced = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr, constants))(*types)
    return traced if isinstance(closed, ClosedJaxpr) else traced.jaxpr


def type_of(kind: Any) -> jax.ShapeDtypeStruct:
    """What `jax.typeof` says of an array, in the form that tracing takes."""
    sharding = None if kind.sharding.mesh.empty else kind.sharding
    return jax.ShapeDtypeStruct(
        kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type, manual_axis_type=kind.manual_axis_type
    )
