"""A traced cost function with its own copy of all that could later change in place."""

import operator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jzot._costs.rewriting import type_of


def frozen(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Refs are read now, and NumPy's arrays are copied at any depth."""
    is_ref = [isinstance(variable.aval, jax.ref.AbstractRef) for variable in closed.jaxpr.constvars]
    if not any(is_ref):
        return _copied(closed)
    if has_effect(closed.jaxpr, "WriteEffect", "AccumEffect"):
        raise ValueError("cost_fn may read a ref but not write to it, since each pair is computed many times.")
    values = [constant[...] if flag else constant for constant, flag in zip(closed.consts, is_ref, strict=True)]

    def with_own_refs(*inputs: Any) -> Any:
        constants = [jax.new_ref(value) if flag else value for value, flag in zip(values, is_ref, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    return _copied(jax.make_jaxpr(with_own_refs)(*map(type_of, closed.in_avals)))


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
