"""The user's `make_problem`, traced once for each call of `fit` or `summary`.

No compiled program is kept for it. The programs that last take a `Problem` and its slopes as plain data, so a new
function compiles nothing, and a changed variable cannot be missed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._arguments.labels import align_pairs
from jzot._arguments.matrices import MatrixLike
from jzot._fit.parameters import Layout, Params
from jzot._inputs.arrays import Numbers
from jzot._inputs.tables import Table
from jzot._problem import Problem
from jzot._tools.pytrees import is_traced

# For each leaf of a problem, its derivatives in the parameters along a new first axis; None if it does not move.
Slopes: TypeAlias = list[Array | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A pytree whose leaves are the data that `make_problem` closes over."""

    constants: list[Array]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    outline: Problem = dataclasses.field(metadata={"static": True})  # its shapes and labels
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, make_problem: Callable[[Params], Problem], params: Params, layout: Layout) -> "Model":
        if not callable(make_problem):
            raise TypeError(
                f"make_problem must be a function from the parameters to a Problem, not {type(make_problem).__name__}."
            )

        def build(params: Params) -> Problem:
            problem = _call(make_problem, params, layout)
            if not isinstance(problem, Problem):
                raise TypeError(f"make_problem must return a jzot.Problem, not {type(problem).__name__}.")
            return problem

        try:
            traced, outline = jax.make_jaxpr(build, return_shape=True)(params)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "make_problem passed a parameter to NumPy or pandas, which JAX cannot differentiate. Use jax.numpy, "
                "and multiply parameters by arrays, not by tables: `beta * table.to_numpy()`."
            ) from error
        constants = jax.device_put(list(traced.consts))
        if is_traced(constants):
            # Under the caller's jit they would be literals, which XLA is very slow to fold.
            constants = lax.optimization_barrier(constants)
        # While JAX's own copy of a NumPy array lives, it stands for that array in a trace of any precision.
        return cls(constants, traced.replace(consts=constants).jaxpr, outline, layout)

    def problem(self, params: Params) -> Problem:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(params))
        shapes, structure = jax.tree.flatten(self.outline)
        pairs = zip(leaves, shapes, strict=True)
        arrays = [leaf if isinstance(leaf, Array) else np.asarray(leaf, shape.dtype) for leaf, shape in pairs]
        return jax.tree.unflatten(structure, arrays)

    def aligned(self, name: str, value: MatrixLike, numeric: bool = True) -> MatrixLike:
        """A labelled table over the pairs, or a list of them for a batch, in the problem's order."""
        if self.outline.source.ndim > 1 and isinstance(value, list | tuple):
            return [align_pairs(self.outline, name, Table.of(name, table, numeric) or table) for table in value]
        return align_pairs(self.outline, name, Table.of(name, value, numeric) or value)

    def slopes(self, params: Params, count: int | None = None) -> Slopes:
        """In all parameters, or the first few. Forward derivatives keep an `inf` or NaN in a feature to its pair."""
        moving = functools.partial(_moving_leaves, self)
        directions = self.layout.unflatten(np.eye(count or self.layout.size, self.layout.size))
        try:
            return jax.vmap(lambda direction: jax.jvp(moving, (params,), (direction,))[1])(directions)
        except (TypeError, NotImplementedError):
            # A custom_vjp has no forward derivative, but its reverse one is linear, and can be reversed again.
            leaves, pull_back = jax.vjp(moving, params)
            _, push_forward = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, leaves))
            return jax.vmap(lambda direction: push_forward((direction,))[0])(directions)

    def shielded_problem(self, params: Params) -> Problem:
        """As `problem`, but in its reverse derivative 0 times an infinite feature is 0."""
        return with_leaves(self.problem(params), _shielded_leaves(self, params))

    def is_linear(self, params: Params) -> bool:
        """Whether the slopes are plainly the same for all parameters."""
        return not any(_reached(jax.make_jaxpr(lambda params: self.slopes(params, count=1))(params).jaxpr))

    def is_small(self, entries: int) -> bool:
        """Whether the parameters are few enough to take the Jacobian of a plan with this many entries at each step."""
        return self.layout.size <= 64 and self.has_jacobian(entries)

    def has_jacobian(self, entries: int) -> bool:
        """Whether one such Jacobian is affordable."""
        size = self.layout.size
        return size <= 8 or (size <= 1024 and size * entries <= 2**25)


def _call(make_problem: Callable[[Params], Problem], params: Params, layout: Layout) -> Problem:
    """A Series goes in as an array or by its names, whichever works. An array would take integer labels for places."""
    labels = [label for each in layout.labels for label in each or ()]
    if not labels:
        return make_problem(params)
    first, second = params, layout.by_name(params)
    if any(isinstance(label, int) for label in labels):
        first, second = second, first
    try:
        return make_problem(first)
    except (TypeError, LookupError, AttributeError, ValueError):
        return make_problem(second)


def with_leaves(problem: Problem, leaves: list[Array | None]) -> Problem:
    """The problem with its leaves replaced, except where None is given."""
    old, structure = jax.tree.flatten(problem)
    return jax.tree.unflatten(structure, [kept if new is None else new for kept, new in zip(old, leaves, strict=True)])


def _moving_leaves(model: Model, params: Params) -> list[Array | None]:
    """The problem's leaves, with None for those that the parameters do not reach. If they reach none, all count."""
    reached = _reached(model.jaxpr)
    return [
        leaf if (moves or not any(reached)) and jnp.issubdtype(leaf.dtype, jnp.floating) else None
        for leaf, moves in zip(jax.tree.leaves(model.problem(params)), reached, strict=True)
    ]


def _reached(jaxpr: Any) -> list[bool]:
    """For each output, whether it may depend on the inputs."""
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(output) in reached for output in jaxpr.outvars]


@jax.custom_vjp
def _shielded_leaves(model: Model, params: Params) -> list[Array | None]:
    return _moving_leaves(model, params)


def _pull_back(saved: tuple[Model, Params], cotangents: list[Array | None]) -> tuple[None, Params]:
    model, params = saved

    def contract(cotangent: Array, slopes: Array) -> Numbers:
        terms = jnp.where(cotangent[None] == 0, 0, cotangent[None] * slopes)
        return terms.reshape(len(slopes), math.prod(cotangent.shape)).sum(axis=1).astype(model.layout.dtype)

    parts = jax.tree.leaves(jax.tree.map(contract, cotangents, model.slopes(params)))
    return None, model.layout.unflatten(sum(parts, jnp.zeros(model.layout.size, model.layout.dtype)))


_shielded_leaves.defvjp(lambda model, params: (_moving_leaves(model, params), (model, params)), _pull_back)
