"""A cost function, traced at each solve into a program and the numbers that it reads.

JAX looks a compiled function up by its identity, which says nothing of the weights, closures and globals behind it.
So the user's function never enters `jit`. Its numbers go in as arguments, and its program is compared by content.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jax.sharding import NamedSharding, PartitionSpec

from jzot._costs.pairwise_cost.fingerprint import Fingerprint, equations_in, fingerprint
from jzot._costs.pairwise_cost.freezing import frozen, has_effect
from jzot._costs.pairwise_cost.rewriting import (
    outside_shard_map,
    type_of,
    with_casts_made,
    without_scalars,
)
from jzot._pairwise import is_array
from jzot._tools.sharding import explicit_rows, varying_like, with_explicit_axes

# How many outlines keep their compiled code, and how many programs of one outline.
_OUTLINES, _VARIANTS = 32, 3
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "abs", "square", "sqrt", "pow", "integer_pow", "min", "max", "jit"}
_ARITHMETIC |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "select_n", "convert_element_type", "reduce_sum"}


@dataclasses.dataclass(frozen=True)
class Program:
    """`program(constants, x, y)` is the cost of one pair. Programs that are equal compute the same."""

    fingerprint: Fingerprint
    by_rows: NamedSharding | None  # the rows' sharding, if it was traced under an explicit mesh
    jaxpr: Jaxpr | None = dataclasses.field(compare=False)
    inputs: Any = dataclasses.field(compare=False)  # the types of (constants, x, y)
    scalars: int = dataclasses.field(compare=False)  # how many of the constants, the first, were written in the code
    cost_fn: Any = dataclasses.field(compare=False)  # with types for its arrays; kept only to be pickled
    unchecked: bool = dataclasses.field(compare=False, default=False)  # if unpickled with no totals to check it by

    @classmethod
    def trace(cls, cost_fn: Any, x: Any, y: Any) -> tuple["Program", list[Any]]:
        """The program and its constants, for stacks of points."""
        leaves, structure = jax.tree.flatten(cost_fn)
        weights = {
            index: leaf for index, leaf in enumerate(leaves) if is_array(leaf) or type(leaf) is jax.ShapeDtypeStruct
        }
        weights = varying_like(weights, (x, y))

        def filled(weights: dict[int, Any]) -> Any:
            return jax.tree.unflatten(structure, [weights.get(index, leaf) for index, leaf in enumerate(leaves)])

        pair = jax.tree.map(_type_of_point, (x, y))
        # A new lambda defeats JAX's cache of traces, which would keep the old value of a variable that has changed.
        traced, result = jax.make_jaxpr(lambda weights, x, y: filled(weights)(x, y), return_shape=True)(weights, *pair)
        if getattr(result, "shape", None) != ():
            raise ValueError(f"cost_fn must return a scalar for one source and one target, but returned {result}.")
        traced = frozen(traced)
        jaxpr, scalars = without_scalars(traced.jaxpr)
        constants = [*scalars, *traced.consts, *weights.values()]
        if jax.sharding.get_abstract_mesh().manual_axes:
            jaxpr, constants = with_casts_made(jaxpr, constants)
        inputs = [type_of(jax.typeof(constant)) for constant in constants], *pair
        # A function that closes over tracers cannot be pickled, and keeping it would leak them.
        closed = any(isinstance(constant, jax.core.Tracer) for constant in traced.consts)
        kept = None if closed else filled({index: type_of(jax.typeof(leaf)) for index, leaf in weights.items()})
        by_rows = explicit_rows(x, y, constants)
        return cls(fingerprint(jaxpr, inputs), by_rows, jaxpr, inputs, len(scalars), kept), constants

    def __call__(self, constants: list[Array], x: Any, y: Any) -> Array:
        if self.jaxpr is None:
            raise ValueError(
                "This plan was pickled with a cost_fn that now computes something else. Solve again, from "
                "init=solution.target_potential."
            )
        # The arrays may have been widened, so that their gradients add up in more digits.
        constants, x, y = jax.tree.map(_in_dtype, (constants, x, y), self.inputs)
        constants = [*lax.stop_gradient(constants[: self.scalars]), *constants[self.scalars :]]
        jaxpr = self.jaxpr
        if self._manual_axes - set(jax.sharding.get_abstract_mesh().manual_axes):
            jaxpr = outside_shard_map(jaxpr)
        return jax.core.eval_jaxpr(jaxpr, [], *jax.tree.leaves((constants, x, y)))[0]

    @property
    def result(self) -> Any:
        """The type of a cost."""
        return self.jaxpr and self.jaxpr.outvars[0].aval

    @property
    def is_collective(self) -> bool:
        """Whether it uses a named axis of `vmap`, `pmap` or `shard_map`."""
        return self.jaxpr is not None and has_effect(self.jaxpr, "NamedAxisEffect")

    @property
    def _manual_axes(self) -> set[Any]:
        """The axes of the `shard_map` that it was traced in, which a plan may have left since."""
        return {
            axis for kind in jax.tree.leaves(self.inputs) if kind.sharding for axis in kind.sharding.mesh.manual_axes
        }

    def blocks(self, constants: list[Array], x: Any, y: Any) -> Array:
        """The costs of a stack of blocks of sources, one block for each device, to all targets."""

        def costs(x: Any, shared: tuple[list[Array], Any]) -> Array:
            return jax.vmap(jax.vmap(lambda x: jax.vmap(lambda y: self(shared[0], x, y))(shared[1])))(x)

        if not self._sums_a_few_coordinates:
            return with_explicit_axes(costs, self.by_rows)(x, (constants, y))
        # XLA vectorises along the last axis, so that must be the targets' and not the coordinates'.
        pairs = *jax.tree.leaves(x)[0].shape[:2], len(jax.tree.leaves(y)[0])
        x = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (0, 1), (-2, -1))[..., None], x)
        y = jax.tree.map(lambda leaf: lax.optimization_barrier(jnp.moveaxis(leaf, 0, -1))[..., None, None, :], y)
        vectors = {k: constant[..., None, None, None] for k, constant in enumerate(constants) if constant.ndim}

        def cost(vectors: dict[int, Array], x: Any, y: Any) -> Array:
            return self([vectors.get(k, constant) for k, constant in enumerate(constants)], x, y)

        spread = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, leaf.shape[:-3] + pairs), (vectors, x, y))
        return jax.vmap(jax.vmap(jax.vmap(cost, -1), -2), -3)(*spread)

    def pairs(self, constants: list[Array], x: Any, y: Any) -> Array:
        """The cost of each source in a stack to the target at the same place."""

        def costs(_: None, shared: tuple[list[Array], Any, Any]) -> Array:
            return jax.vmap(self, (None, 0, 0))(*shared)

        return with_explicit_axes(costs, self.by_rows)(None, (constants, x, y))

    @property
    def _sums_a_few_coordinates(self) -> bool:
        """And does nothing that is worth doing only once for each point."""
        steps = {equation.primitive.name for equation in equations_in(self.jaxpr)} if self.jaxpr else set()
        few = all(kind.size <= 4 for kind in jax.tree.leaves(self.inputs))
        return few and self.by_rows is None and "reduce_sum" in steps and steps <= _ARITHMETIC

    def jit(self, function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
        """`jax.jit(function)`, for arguments that hold this program.

        A weight in a nested `jit` is a part of the program, so a loop can make new ones without end. Each has a `jit`
        of its own, whose code is freed when newer programs push it off the shelf.
        """
        outline = tuple(equation.primitive for equation in self.jaxpr.eqns) if self.jaxpr else ()
        shelf = _shelf(function, static, outline, str(self.inputs))
        for program, compiled in list(shelf):
            # The code on the shelf runs the older program's rules, and what those read may have changed.
            if program == self and (program.jaxpr is self.jaxpr or program._unchanged()):
                return compiled
        compiled = jax.jit(functools.partial(function), static_argnames=static)
        if not self.fingerprint.unique and self._unchanged():
            shelf.appendleft((self, compiled))
        return compiled

    def _unchanged(self) -> bool:
        return self.jaxpr is not None and fingerprint(self.jaxpr, self.inputs) == self.fingerprint

    def __repr__(self) -> str:
        return f"Program({self.fingerprint.digest[:8]})"

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.cost_fn is None:
            raise TypeError(
                "Cannot pickle this plan, because its cost_fn closes over traced values. Hold them in a "
                "jax.tree_util.Partial or a module, or pickle plan.todense()."
            )
        arguments = jax.tree.map(_Blank.of, (self.cost_fn, *self.inputs[1:]))
        return _trace_again, (*arguments, self.fingerprint.digest)


@functools.lru_cache(_OUTLINES)
def _shelf(*_: Any) -> collections.deque[tuple[Program, Callable[..., Any]]]:
    return collections.deque(maxlen=_VARIANTS)


@dataclasses.dataclass(frozen=True)
class _Blank:
    """The type of an array, without the devices, which a pickle cannot take along."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    @classmethod
    def of(cls, leaf: Any) -> Any:
        return cls(leaf.shape, leaf.dtype, leaf.weak_type) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class Retraced(NamedTuple):
    """What a pickled program loads as. Its plan then finds out whether it computes what it did."""

    program: Program
    constants: list[Any]  # as they are now, with types for the weights
    digest: str  # as it was


def _trace_again(cost_fn: Any, x: Any, y: Any, digest: str) -> Retraced:
    """A jaxpr cannot be pickled."""

    def restore(leaf: Any, *stack: int) -> Any:
        if not isinstance(leaf, _Blank):
            return leaf
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((*stack, *leaf.shape), dtype, weak_type=leaf.weak_type)

    points = jax.tree.map(lambda leaf: restore(leaf, 1), (x, y))
    return Retraced(*Program.trace(jax.tree.map(restore, cost_fn), *points), digest)


def _in_dtype(array: Any, kind: jax.ShapeDtypeStruct) -> Any:
    return array if jax.typeof(array).dtype == kind.dtype else array.astype(kind.dtype)


def _type_of_point(points: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(points)
    # A nested `jit`, as in `jnp.where`, can only be mapped over sharded rows if it was traced on their mesh.
    on_a_mesh = kind.sharding.mesh.manual_axes or kind.sharding.mesh.explicit_axes
    sharding = kind.sharding.update(spec=PartitionSpec()) if on_a_mesh else None
    return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, sharding=sharding, manual_axis_type=kind.manual_axis_type)
