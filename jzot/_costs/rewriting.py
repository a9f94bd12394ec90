"""Changes to a traced cost function that keep its value, and spare compilations or time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.sharding import NamedSharding

# XLA fuses this many terms into the loop over pairs. More are slower than its own reduction.
MOST_TERMS = 4
_ELEMENTWISE = {lax.abs_p, lax.add_p, lax.div_p, lax.integer_pow_p, lax.mul_p, lax.pow_p, lax.square_p, lax.sub_p}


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


def with_short_sums_written_out(jaxpr: Jaxpr) -> Jaxpr:
    """Replace each sum of a few coordinates by additions.

    XLA vectorises a reduction along the axis that it sums. Over two coordinates, it therefore starts a loop for each
    pair of points, which costs ten times the arithmetic. Additions are vectorised across the pairs.
    """
    makers = {equation.outvars[0]: equation for equation in jaxpr.eqns if equation.primitive in _ELEMENTWISE}
    equations = [_written_out(equation, makers) for equation in jaxpr.eqns]
    return jaxpr if equations == jaxpr.eqns else jaxpr.replace(eqns=equations)


def _written_out(equation: JaxprEqn, makers: dict[Any, JaxprEqn]) -> JaxprEqn:
    if equation.primitive.name == "jit":
        closed = equation.params["jaxpr"]
        if (inner := with_short_sums_written_out(closed.jaxpr)) is not closed.jaxpr:
            return equation.replace(params=equation.params | {"jaxpr": closed.replace(jaxpr=inner)})
    if equation.primitive is not lax.reduce_sum_p:
        return equation
    terms, total = (type_of(atom.aval) for atom in (*equation.invars, *equation.outvars))
    if total.shape or terms.ndim != 1 or not 1 < terms.size <= MOST_TERMS or terms.dtype not in ("float32", "float64"):
        return equation

    # Each term is computed by itself, or XLA would store them all first.
    steps, inputs = _ancestry(equation.invars[0], makers)

    def add_up(*arrays: Array) -> Array:
        def term(index: int) -> Array:
            values = {id(atom): coordinate(array, index) for atom, array in zip(inputs, arrays, strict=True)}
            for step in steps:
                values[id(step.outvars[0])] = step.primitive.bind(*(values[id(v)] for v in step.invars), **step.params)
            return values[id(equation.invars[0])]

        return functools.reduce(jnp.add, map(term, range(terms.size)))

    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(add_up))(*(type_of(atom.aval) for atom in inputs)).eqns
    return call.replace(invars=inputs, outvars=equation.outvars)


def coordinate(point: Array, index: int) -> Array:
    """One entry of a vector, or a scalar that stands for all. Over many points, it is copied out to lie in a row."""
    return lax.optimization_barrier(point[index]) if point.size > 1 else point.reshape(())


def _ancestry(result: Any, makers: dict[Any, JaxprEqn]) -> tuple[list[JaxprEqn], list[Any]]:
    """The elementwise equations that lead to a result, in their order, and what they start from."""
    steps, needed = [], {id(result): result}
    for variable, equation in reversed(makers.items()):
        if needed.pop(id(variable), None) is not None:
            steps.append(equation)
            needed |= {id(atom): atom for atom in equation.invars}
    return steps[::-1], list(needed.values())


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
