"""All that decides what a traced function computes, as a key for its compiled programs.

The text of a jaxpr will not do: it leaves out the constants of nested calls, and derivative rules. A primitive that
is not JAX's own is described by the code that it lowers to. Whatever else is not understood here is compared as an
object, so the price of a surprise is a compilation and never an old result.
"""

import collections
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params, primitives

from jzot._costs.pairwise_cost.rewriting import type_of

# Python functions that JAX runs only when it transforms a call. They are new at each trace, and may read anything.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}
_HIGHEST_ORDER = 3
_HIJAX = "_prim"  # the parameter that holds a hijax primitive, all of whose methods are such functions
_OWN = {value.name for module in (jax.lax, primitives) for name, value in vars(module).items() if name.endswith("_p")}
_OWN |= {"custom_lin", "custom_vmap_call", "pvary", "reshard"}


class Fingerprint(NamedTuple):
    digest: str  # of all that can be written down, and so means the same in another process
    objects: tuple[Hashable, ...]  # the rest, such as shardings and callbacks

    @property
    def unique(self) -> bool:
        """Whether a part could not be described, so that no other fingerprint will equal this one."""
        return any(type(part) is object for part in self.objects)


def fingerprint(jaxpr: Jaxpr, inputs: Any) -> Fingerprint:
    """For a jaxpr with one result, whose `inputs` are the types of `(constants, x, y)`."""
    parts = [*_describe(jaxpr), *_describe_foreign(jaxpr), *_describe_rules(jaxpr, inputs)]
    text = "\n".join(part for part in parts if isinstance(part, str))
    return Fingerprint(hashlib.sha256(text.encode()).hexdigest(), tuple(p for p in parts if not isinstance(p, str)))


def _describe(value: Any) -> Iterator[Hashable]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _describe(getattr(value, "consts", ()) or ())
        yield from _describe_equations(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _describe(item)
    elif value is None or isinstance(value, int | float | str | np.dtype):
        yield repr(value)
    elif isinstance(value, jax.core.Tracer):
        yield object()
    elif hasattr(value, "dtype") and hasattr(value, "__array__"):
        array = np.asarray(jax.random.key_data(value) if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) else value)
        yield f"{value.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        try:
            hash(value)
        except TypeError:
            value = object()
        yield value


def _describe_equations(jaxpr: Jaxpr) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Any) -> Iterator[Hashable]:
        for atom in atoms:
            yield from (f"{atom.aval.dtype} {atom.aval.shape}", atom.aval) if hasattr(atom.aval, "dtype") else ()
            yield from _describe(atom.val if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)))

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from (equation.primitive.name, equation.primitive, equation.ctx)
        yield from variables([*equation.invars, *equation.outvars])
        for name, value in sorted(equation.params.items()):
            if name != _HIJAX and not (name in _RULES and equation.primitive.name.startswith("custom_")):
                yield from _describe((name, value))
    yield "results"
    yield from variables(jaxpr.outvars)


def _describe_foreign(jaxpr: Jaxpr) -> Iterator[Hashable]:
    if all(equation.primitive.name in _OWN for equation in equations_in(jaxpr)):
        return
    variables = [*jaxpr.constvars, *jaxpr.invars]

    def run(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr.replace(constvars=[], invars=variables), [], *inputs)

    try:
        text = jax.jit(run).lower(*(type_of(variable.aval) for variable in variables)).as_text()
    except Exception:  # It may lower only once it has been batched or transposed.
        text = ""
    # The text does not say which Python function a callback calls.
    yield hashlib.sha256(text.encode()).digest() if text and "callback" not in text else object()


def _describe_rules(jaxpr: Jaxpr, inputs: Any) -> Iterator[Hashable]:
    """Run the rules by tracing a derivative, and then a higher one for as long as rules bring in further rules."""

    def pair(constants: Any, x: Any, y: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, [], *jax.tree.leaves((constants, x, y)))[0].astype(float)

    def block(constants: Any, *points: Any) -> Any:
        x, y = jax.tree.map(lambda leaf: leaf[None], points)
        return jax.vmap(jax.vmap(pair, (None, None, 0)), (None, 0, None))(constants, x, y).sum()

    function, seen, calls = block, collections.Counter[str](), _calls_with_rules(jaxpr)
    for _ in range(_HIGHEST_ORDER):
        if calls <= seen:
            return
        for mode in (_reverse, _forward):
            try:
                traced = jax.make_jaxpr(derivative := mode(function))(*inputs)
                break
            except Exception:  # A function need not have a derivative in this mode, and a rule may raise anything.
                continue
        else:
            break
        yield from (*_describe(traced), *_describe_foreign(traced.jaxpr))
        function, seen, calls = derivative, seen | calls, _calls_with_rules(traced.jaxpr)
    # Some of JAX's own rules bring in more of themselves at every order. They read nothing but their arguments.
    if any(place not in seen or os.path.dirname(jax.__file__) + os.sep not in place for place in calls - seen):
        yield object()


def _reverse(function: Callable[..., Any]) -> Callable[..., Any]:
    def derivative(*inputs: Any) -> Any:
        value, slopes = jax.value_and_grad(function, (0, 1, 2), allow_int=True)(*inputs)
        return sum((slope.real.sum().astype(float) for slope in jax.tree.leaves(slopes) if _inexact(slope)), value)

    return derivative


def _forward(function: Callable[..., Any]) -> Callable[..., Any]:
    def tangent(leaf: Any) -> Any:
        return leaf if _inexact(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)

    return lambda *inputs: sum(jax.jvp(function, inputs, jax.tree.map(tangent, inputs)))


def _inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _calls_with_rules(jaxpr: Jaxpr) -> collections.Counter[str]:
    """How often each function that has a rule is called, by where it is defined."""
    return collections.Counter(filter(None, map(_place_of_rule, equations_in(jaxpr))))


def _place_of_rule(equation: JaxprEqn) -> str | None:
    kind, parameters = None, equation.params
    if _HIJAX in parameters:
        kind, parameters = type(parameters[_HIJAX]), getattr(parameters[_HIJAX], "pp_params", dict)()
    elif not _RULES & parameters.keys():
        return None
    return " ".join(map(str, [kind, *(inner.debug_info.func_src_info for inner in jaxprs_in_params(parameters))]))


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)
