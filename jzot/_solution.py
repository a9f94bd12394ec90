"""What a solve returns."""

import dataclasses
import enum
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import jax
import numpy as np
from jax import Array

from jzot._tools.pytrees import concrete


class Operator:
    """A sparse or pairwise matrix. It multiplies from either side, and never becomes an array unasked.

    That array could be huge, and an absent pair is not always 0: in a cost it is forbidden.
    """

    if TYPE_CHECKING:  # at run time, a property would hide a subclass's field

        @property
        def shape(self) -> tuple[int, int]: ...

        @property
        def T(self) -> "Operator": ...

        def __matmul__(self, other: Any) -> Array: ...

        def todense(self) -> Array: ...

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ np.transpose(other)).T

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} is not an array. Call its .todense(), or multiply it and an array with @."
        )

    __mul__ = __rmul__ = __array__

    def __array_function__(self, function: Any, *_: Any) -> tuple[int, int]:
        """Some, such as `array_equal`, would swallow the error of `__array__`."""
        return self.shape if function is np.shape else self.__array__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Array:
        """With None here, NumPy would refuse in words that name no cure."""
        if ufunc is not np.matmul or options:
            self.__array__()
        return self @ inputs[1] if inputs[0] is self else self.__rmatmul__(inputs[0])


Plan: TypeAlias = Array | Operator


class ConvergenceWarning(UserWarning):
    """An eager call, such as `solve` or `fit`, ended without meeting its tolerance."""


class Status(enum.IntEnum):
    """How a solve ended. `Status(int(solution.status)).message` says what to do about it."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The plan meets tol.",
    Status.MAX_ITER: (
        "The iterations ran out. Raise max_iter or epsilon, or go on from init=solution.target_potential "
        "(in gromov_wasserstein, solution.plan). "
        "If masses are exact or limited, jzot.diagnose(problem) says whether any plan exists."
    ),
    Status.STALLED: (
        "This dtype can do no better. Raise tol, or use float64: jax.config.update('jax_enable_x64', True). "
        "If costs or masses are near the dtype's limits, rescale them."
    ),
    Status.INFEASIBLE: (
        "No plan meets the exact masses, floors and capacities over the allowed pairs. jzot.diagnose(problem) names "
        "the bottleneck. Make an infinite gamma finite, loosen a limit, or allow more pairs."
    ),
    Status.INVALID_INPUT: "A value is out of range. Solve it outside jit and vmap for an error that names it.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The optimal plan and what describes it. A pytree, so it survives `jit`, `vmap` and `scan`.

    Attributes:
        plan: The mass on each pair: an array, a `Sparse` or a blockwise operator, as the cost is. Each supports
            `plan @ y` and `plan.T @ x`, and the last two have `.todense()`.
        objective: The minimum of the expression in `Problem`; a lower bound on it if `solve` did not converge.
        transport_cost: The sum of plan times cost.
        source_marginal: The plan's row sums.
        target_marginal: The plan's column sums.
        source_potential: f in `plan = prior * exp((f + g - cost) / epsilon)`, within the pairs' limits; `-inf` for a
            source of no mass. Potentials have no finite limit where the constraints force allowed pairs to be empty.
        target_potential: g likewise. Pass it as `init` to start a nearby problem from here.
        status: A `Status`, as an integer array.
        converged: Whether `residual` is at most `tol`, and each exact total and each limit holds to 100 `tol` of its
            own size.
        iterations: The sweeps used. A sweep is one product with the kernel and one with its transpose.
        residual: The L1 violation of the optimality conditions, over the plan's total mass.
        totals: For each `Total` of the problem, the sums of its groups.
        total_potentials: For each, the h whose `weights * h[groups]` adds to f + g. It is the objective's slope in the
            bound: negative where a capacity binds, positive where a floor does, and 0 where neither does.
        distortion: The quadratic term of `gromov_wasserstein` without its weight, which POT calls the distance. It is
            0 from `solve`.
    """

    plan: Plan
    objective: Array
    transport_cost: Array
    source_marginal: Array
    target_marginal: Array
    source_potential: Array
    target_potential: Array
    status: Array
    converged: Array
    iterations: Array
    residual: Array
    totals: tuple[Array, ...] = ()
    total_potentials: tuple[Array, ...] = ()
    distortion: Array = dataclasses.field(kw_only=True)
    # Whether the potentials are those of a cost that has the gradient of a quadratic term added.
    _linearised: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "distortion" not in state:
            vars(self)["distortion"] = 0 * state["residual"]
        if recognise := getattr(self.plan, "recognise", None):
            recognise((self.source_marginal, self.target_marginal))

    def __repr__(self) -> str:
        values = concrete((self.status, self.iterations, self.residual, self.objective, self.transport_cost))
        if values is None or not all(isinstance(value, Array | np.ndarray | np.generic) for value in values):
            return f"Solution(status={self.status!r}, objective={self.objective!r}, ...)"
        status, iterations, residual, objective, transport_cost = map(np.asarray, values)
        size = f"{self.source_marginal.shape[-1]} x {self.target_marginal.shape[-1]}, {objective.dtype}"
        if status.ndim:
            counts = ", ".join(f"{count} {each.name}" for each in Status if (count := np.sum(status == each)))
            return f"Solution(batch of shape {status.shape}, {size}: {counts}; at most {iterations.max()} iterations)"
        outcome = Status(int(status))
        return (
            f"Solution({size}: {outcome.name} after {iterations} iterations, residual {residual:.1e}, "
            f"objective {objective:.6g}, transport_cost {transport_cost:.6g})"
        ) + ("" if outcome == Status.CONVERGED else f"\n{outcome.message}")
