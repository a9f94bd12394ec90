"""A traced cost function with its own copy of all that could later change in place."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jzot._costs.pairwise_cost.rewriting import type_of


def frozen(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Refs are read now, and NumPy's arrays are copied at any depth."""
    if not any(map(_is_ref, closed.jaxpr.constvars)):
        return _copied(closed)
    if has_effect(closed.jaxpr, "WriteEffect", "AccumEffect"):
        raise ValueError("cost_fn may read a ref but not write to it, since each pair is computed many times.")
    return _copied(_with_values(closed))


def _with_values(closed: Any) -> Any:
    """Traced again with an array for each ref, since JAX cannot carry refs through derivative rules."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", []), strict=True)
    values = {variable: constant[...] if _is_ref(variable) else constant for variable, constant in constants}

    def run(*inputs: Any) -> list[Any]:
        known = values | dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, _apply(jaxpr, equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    traced = jax.make_jaxpr(run)(*(type_of(getattr(v.aval, "inner_aval", v.aval)) for v in jaxpr.invars))
    return traced if isinstance(closed, ClosedJaxpr) else traced.jaxpr


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if equation.primitive.name == "get":
        array = inputs[0]
        for indexer in jax.tree.unflatten(equation.params["tree"], inputs[1:]):
            array = jnp.asarray(array)[tuple(map(_as_index, indexer.indices))]
        return [array]
    variables: list[Any] = [Var(jax.typeof(value)) for value in inputs]
    if any(map(_is_ref, equation.invars)):
        params = jax.tree.map(lambda v: _with_values(v) if isinstance(v, Jaxpr | ClosedJaxpr) else v, equation.params)
        equation = equation.replace(params=params)
    step = jaxpr.replace(
        constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation.replace(invars=variables)]
    )
    return jax.core.eval_jaxpr(step, [], *inputs)


def _as_index(index: Any) -> Any:
    if not hasattr(index, "stride"):
        return index
    return slice(index.start, index.start + index.size * index.stride, index.stride)


def _is_ref(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def has_effect(jaxpr: Jaxpr, *kinds: str) -> bool:
    return any(type(effect).__name__ in kinds for effect in jaxpr.effects)


def _copied(value: Any) -> Any:
    """What holds no NumPy array stays the same object, so that JAX's caches still know it."""
    if type(value) in (tuple, list):
        return type(value)(map(_copied, value))
    if isinstance(value, Literal):
        return value if (array := _copy(value.val, value)) is value.val else Literal(array, value.aval)
    if isinstance(value, JaxprEqn):
        invars, params = _copied(value.invars), {name: _copied(part) for name, part in value.params.items()}
        same = _identical((invars, params), (value.invars, value.params))
        return value if same else value.replace(invars=invars, params=params)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr, consts = getattr(value, "jaxpr", value), list(getattr(value, "consts", []))
    equations, copies = _copied(jaxpr.eqns), list(map(_copy, consts, jaxpr.constvars))
    if _identical((equations, copies), (jaxpr.eqns, consts)):
        return value
    changed = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(changed, copies) if consts or value is not jaxpr else changed


def _copy(array: Any, variable: Any) -> Any:
    return array if isinstance(array, Array) or not np.ndim(array) else np.array(array, variable.aval.dtype)


def _identical(tree: Any, other: Any) -> bool:
    return all(map(operator.is_, jax.tree.leaves(tree), jax.tree.leaves(other)))
