"""The statement of a transport problem, and the checks of its shapes."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._arguments import labelling, labels, membership, per_pair, precision
from jzot._arguments.per_pair import PAIR_LIMITS, PER_PAIR
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, MatrixLike, ScalarLike
from jzot._inputs.sides import ARGUMENTS
from jzot._pairwise import Pairwise
from jzot._solution import Solution
from jzot._sparse import Sparse
from jzot._tools.pytrees import altered, concrete, is_traced, moved, register
from jzot._total import Total, read_totals

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped, unused-ignore]


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Ship the sources' mass to the targets, cheaply and over allowed pairs only.

    ::

        minimise   <cost, T> + epsilon * (sum T (log(T / prior) - 1)
                                          + gamma KL(T'1 | target)
                                          + source_gamma KL(T1 | source))
        such that  T = 0 on forbidden pairs,
                   pair_floor <= T <= pair_capacity on allowed ones,
                   floor <= T'1 <= capacity,
                   source_floor <= T1 <= source_capacity,
                   and all totals hold

    An infinite weight makes its marginal exact. A pair is forbidden by `allowed=False`, a cost of `inf`, or a prior or
    `pair_capacity` of 0. A source or target of mass 0 takes no part, whatever its floor. Objects of pandas and xarray
    are aligned by their labels. This is an immutable pytree, and every number in it may be traced.

    Args:
        cost: An (m, n) array, a `Sparse`, a sparse matrix of SciPy or JAX, or a `Pairwise`. A scalar will do if
            `prior`, `allowed` or `pair_capacity` is a matrix.
        source: The m masses to ship.
        target: The n masses that the targets want.
        epsilon: The weight of the entropy, in the cost's units.
        gamma: How firmly targets hold to their mass, from 0 (free) to `inf` (exact). A scalar, or one per target.
        allowed: A mask that broadcasts to (m, n), or a sparse matrix, whose absent entries are 0. For a sparse cost,
            a scalar, one entry per pair, or a sparse matrix.
        prior: The ideal plan, shaped like `allowed`. All ones by default.
        source_gamma: As `gamma`, for the sources.
        capacity: The most that a target may take, `inf` for no limit. A scalar, or one per target.
        floor: The least that a target must take. A scalar, or one per target.
        source_capacity: As `capacity`, for the sources.
        source_floor: As `floor`, for the sources.
        pair_capacity: The most that a pair may carry, shaped like `allowed`. For a `Pairwise` cost, a scalar.
        pair_floor: The least that an allowed pair must carry, shaped like `pair_capacity`.
        totals: A sequence of `Total`, each of which bounds weighted sums over groups of pairs.

    >>> problem = Problem([[0, 1], [1, 0], [2, 1]], [1, 2, 3], [4, 2], epsilon=0.5, gamma=1)
    >>> problem.replace(gamma=10).shape
    (3, 2)
    """

    cost: Array | Sparse | Pairwise
    source: Array
    target: Array
    epsilon: Array
    gamma: Array
    allowed: Array | None
    prior: Array | None
    source_gamma: Array
    capacity: Array | None
    floor: Array | None = None
    source_capacity: Array | None = None
    source_floor: Array | None = None
    pair_capacity: Array | None = None
    pair_floor: Array | None = None
    totals: tuple[Total, ...] | None = None
    _rounding: Array | None = dataclasses.field(default=None, init=False, repr=False)  # of large costs, if any

    def __init__(
        self,
        cost: MatrixLike | Pairwise,
        source: ArrayLike,
        target: ArrayLike,
        *,
        epsilon: ScalarLike,
        gamma: ArrayLike,
        allowed: MatrixLike | None = None,
        prior: MatrixLike | None = None,
        source_gamma: ArrayLike = math.inf,
        capacity: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        source_capacity: ArrayLike | None = None,
        source_floor: ArrayLike | None = None,
        pair_capacity: MatrixLike | None = None,
        pair_floor: MatrixLike | None = None,
        totals: Sequence[Total] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in _NAMES}
        _fill(self, arguments, _NAMES)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of sources and of targets."""
        return self.source.shape[-1], self.target.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """That of the solution, which is the widest float among the cost, masses and prior, and at least float32."""
        return widest(self.cost, self.source, self.target, self.prior)

    def replace(self, **changes: MatrixLike | Pairwise | Sequence[Total] | None) -> "Problem":
        """A new problem with some arguments changed. Those with labels are put in this problem's order."""
        if unknown := changes.keys() - _NAMES:
            raise TypeError(f"Problem has no argument {min(unknown)!r}. Its arguments are {', '.join(_NAMES)}.")
        problem = object.__new__(Problem)
        _fill(problem, {name: getattr(self, name) for name in _NAMES} | changes, changes, self)
        return problem

    def labelled(
        self,
        values: MatrixLike | tuple[Array, ...],
        *,
        side: Literal["source", "target"] | None = None,
        total: int | None = None,
        pairs: bool = False,
        sources: Iterable[Hashable] | None = None,
    ) -> "pd.DataFrame | pd.Series | tuple[pd.Series, ...]":
        """A plan of any form as a DataFrame, or a vector as a Series, under this problem's labels.

        Args:
            values: A plan, or a vector with one entry for each source, for each target, or for each group of a total.
                A solution's `totals` or `total_potentials` as a whole give a tuple of Series. The result of `top_k`
                gives a row for each pair, with its `rank` from 1 and its `mass`.
            side: Which side a vector belongs to, or the rows of `top_k` do, if their number does not say.
            total: Or which of the totals, by its index.
            pairs: Whether to list a plan, such as that of `assign`, with a row for each pair that has `mass`.
            sources: The labels of new sources, for a plan from `extend`.
        """
        return labelling.labelled(self, values, side, total, pairs, sources)


_NAMES = tuple(field.name for field in dataclasses.fields(Problem) if field.init)
_OPTIONAL = (*PER_PAIR, "capacity", "floor", "source_capacity", "source_floor")
# The attribute that keeps arguments as they were given, if their fields depend on others. Pickles hold it by this name.
_AS_GIVEN = "_matrices"


def _fill(problem: Problem, given: dict[str, Any], changed: Collection[str], earlier: Problem | None = None) -> None:
    """Read the arguments into a new problem. Those that have not `changed` are the fields of an `earlier` one."""
    per_pair.warn_of_filled_zeros(given["cost"])
    given, known = labels.take_labels(given | {"totals": read_totals(given["totals"])}, earlier, changed)
    totals = given.pop("totals")
    given = {name: value for name, value in given.items() if value is not None or name not in _OPTIONAL}
    masses = {side: arrays.numbers(side, given.pop(side)) for side in ARGUMENTS}
    pairs = {"cost": per_pair.read_cost(given.pop("cost"))}
    pairs |= {name: per_pair.read_weights(name, given.pop(name)) for name in PER_PAIR if name in given}
    sizes, before = (masses["source"].size, masses["target"].size), getattr(earlier, _AS_GIVEN, {})
    as_given = {name: value for name, value in before.items() if name not in changed}
    totals = as_given.pop("totals", totals)
    if earlier and "allowed" in changed and "cost" in as_given and is_traced(before.get("allowed")):
        pairs["cost"] = per_pair.laid_out(before, sizes, earlier.dtype)[0]  # without that mask's NaNs
    if "cost" in changed or any(per_pair.is_sparse(pairs.get(name)) for name in PER_PAIR):
        pairs |= as_given
        as_given = per_pair.to_lay_out(pairs)
    dtype = widest(pairs["cost"], *masses.values(), pairs.get("prior"))
    cost, others = per_pair.laid_out(pairs, sizes, dtype)

    fields = vars(problem)
    fields.update(dict.fromkeys(_NAMES), cost=cost)
    fields.update({side: arrays.floats(mass, dtype) for side, mass in masses.items()})
    fields.update({name: parameter(name, value) for name, value in given.items()})
    fields.update(known)
    if "prior" in others:
        fields["prior"] = arrays.floats(others["prior"], dtype)
    fields.update({name: parameter(name, others[name]) for name in PAIR_LIMITS if name in others})
    if totals and len(cost.shape) == 2:
        fields["totals"] = tuple(membership.laid_out(totals, cost))
        as_given |= {"totals": totals} if membership.follows_the_pairs(totals, cost) else {}
    fields["allowed"] = others.get("allowed")
    check_shapes(problem)
    for total in problem.totals or ():
        membership.check_digits(total, dtype)
    if (allowed := others.get("allowed")) is not None:
        fields["allowed"] = arrays.mask("allowed", allowed, labels.pair_subscript(problem, allowed.shape))
        if jnp.issubdtype(allowed.dtype, jnp.floating) and concrete(allowed) is None:
            # A NaN cannot raise here, and a boolean cannot hold it. As a cost it gives INVALID_INPUT.
            as_given = {"cost": cost, "allowed": allowed} | as_given
            fields["cost"] = per_pair.with_nan(cost, jnp.isnan(allowed))
    if "cost" in changed:
        fields["_rounding"] = precision.rounding_of(pairs["cost"], dtype, problem.epsilon)
    elif earlier:
        fields["_rounding"] = earlier._rounding
    fields.update({_AS_GIVEN: as_given} if as_given else {})


def widest(*trees: Any) -> np.dtype:
    return arrays.working_dtype(*(leaf for leaf in jax.tree.leaves(trees) if leaf.ndim))


def parameter(name: str, value: Any) -> Any:
    """A float array with one type for `1`, `1.0` and `np.float32(1)`, so that they share a compilation."""
    array = arrays.numbers(name, value)
    array = array.astype(arrays.working_dtype())
    # Scalars stay on the host, where they cost nothing to make.
    return jax.device_put(array) if array.ndim and isinstance(array, np.ndarray) else array


def check_shapes(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a jzot.Problem, not {type(problem).__name__}.")
    shape = problem.cost.shape
    if shape == ():
        raise ValueError("cost has shape (), and a scalar will only do if prior, allowed or pair_capacity is a matrix.")
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"cost has shape {shape}, but must be (m, n) with m, n >= 1. For a batch, use jax.vmap.")
    m, n = shape
    arrays.check_shape("source", problem.source, (m,), f"cost has shape {shape}, so it must be ({m},)")
    arrays.check_shape("target", problem.target, (n,), f"cost has shape {shape}, so it must be ({n},)")
    arrays.check_shape("epsilon", problem.epsilon, (), "it must be a scalar. For several values, use jax.vmap")
    for (side, *names), size in zip(ARGUMENTS.values(), shape, strict=True):
        for name in names:
            if (array := getattr(problem, name)) is not None and array.ndim:
                arrays.check_shape(name, array, (size,), f"it must be a scalar or ({size},), with one entry per {side}")
    for name in PER_PAIR:
        if (array := getattr(problem, name)) is not None:
            per_pair.check_layout(name, array, problem.cost)
    for index, total in enumerate(problem.totals or ()):
        membership.check_total(f"totals[{index}]", total, problem.cost)


def check_solution(problem: Problem, solution: Solution) -> None:
    check_shapes(problem)
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the jzot.Solution that solve returns, not {type(solution).__name__}.")
    shape = (*solution.source_marginal.shape, *solution.target_marginal.shape)
    if shape != problem.shape:
        cure = " For a batch, use jax.vmap." if len(shape) > 2 else ""
        raise ValueError(
            f"The solution's marginals have sizes {shape}, but the problem has shape {problem.shape}.{cure}"
        )


def is_joint(problem: Problem) -> bool:
    """Whether it has limits that scaling rows and columns cannot keep, and so needs the solver in `_totals/`."""
    return problem.totals is not None or problem.pair_floor is not None


def moves_masses(tangent: Problem) -> bool:
    """Whether a JVP rule is asked about a mass, a gamma or a limit, whose derivatives weak links can spoil."""
    return bool(moved(altered(tangent, cost=None, prior=None, epsilon=None)))
