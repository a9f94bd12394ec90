"""The likelihood with the Jacobian of the log plan: one compiled program, which `fit` and `summary` share."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jzot._costs import cost_of
from jzot._costs.stored import stored_values
from jzot._costs.tiles import Tiling
from jzot._fit.likelihood import Evaluation, Likelihood, each, solve_in_logs
from jzot._fit.model import Slopes, with_leaves
from jzot._fit.parameters import namespace
from jzot._inputs.arrays import Numbers
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._solver.eager import is_eager, seen_with
from jzot._solver.method import Method
from jzot._solver.methods.accelerated import Accelerated
from jzot._sparse import Sparse
from jzot._tools.precise import exp
from jzot._tools.pytrees import altered, is_traced


class Linearisation(NamedTuple):
    """The likelihood near some parameters. Vectors run over the stored pairs of all problems."""

    loss: Array
    observed: Array  # as shares of the observed total
    fitted: Array  # in the same unit
    jacobian: Array  # of the log plan, with a column for each parameter, and zeros on forbidden pairs
    gross: Array  # the size that each column would have if its terms did not cancel, which sets its rounding
    spread: Array  # how much the cost's derivative varies within rows, and within columns
    hidden: Array  # for this and the next, see `Likelihood.beside_masses`
    unmet: Array
    plan: Array | Sparse
    outcome: Evaluation
    status: Array  # of each solve

    @property
    def weights(self) -> Array:
        """A pair counts if it has a flow or should have one."""
        return (self.observed + self.fitted) / 2

    @property
    def finite(self) -> Array:
        return namespace(self).isfinite(self.loss + self.gross + self.jacobian.sum()).all()

    def on_host(self, dtype: DTypeLike | None = np.float64) -> "Linearisation":
        """With all but the plan in NumPy."""
        *numbers, plan, outcome, status = self
        copies = [np.asarray(array, dtype) for array in numbers]
        return Linearisation._make([*copies, plan, *jax.device_get((outcome, status))])


def linearise(likelihood: Likelihood, problem: Problem, slopes: Slopes, init: Numbers) -> Linearisation:
    gammas = {name: getattr(problem, name) for name in ("source_gamma", "gamma")}
    exact = tuple(
        name for name, gamma in gammas.items() if not is_traced(gamma) and np.all(np.asarray(gamma) == np.inf)
    )
    run, method = functools.partial(_linearise, likelihood, problem, slopes, init, exact), Accelerated()
    leaves = jax.tree.leaves((likelihood, problem, slopes, init))
    opening = method.opening(problem) if is_eager() and not is_traced(leaves) else None
    return seen_with((linearise, exact), leaves).run(run, method, opening)


@functools.partial(jax.jit, static_argnames=("exact", "method"))
def _linearise(
    likelihood: Likelihood, problem: Problem, slopes: Slopes, init: Array, exact: tuple[str, ...], method: Method
) -> Linearisation:
    def over_batch(arguments: tuple[Likelihood, Problem, Slopes, Array]) -> tuple[Solution, Array, Array, Array]:
        # A loop over the problems compiles in much less time than `vmap`.
        if arguments[1].source.ndim > 1:
            return lax.map(over_batch, arguments)
        return _differentiate(*arguments, exact, method)

    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, 0, problem.source.ndim - 1), slopes)
    solution, log_plan, jacobian, squares = over_batch((likelihood, problem, slopes, init))
    size, total = jacobian.shape[-1], likelihood.total
    hidden, unmet = each(Likelihood.beside_masses, problem)(likelihood, problem, solution)
    sizes = jnp.sqrt(squares.reshape(-1, 3, size).sum(axis=0) / total)
    return Linearisation(
        loss=likelihood.divergence(log_plan),
        observed=likelihood.observed.ravel() / total,
        fitted=exp(log_plan).ravel() / total,
        jacobian=jacobian.reshape(-1, size),
        gross=sizes[0],
        spread=sizes[1:],
        hidden=hidden.ravel(),
        unmet=unmet.sum() / total,
        plan=cast("Array | Sparse", solution.plan),
        outcome=likelihood.outcome(problem, solution, log_plan),
        status=solution.status,
    )


def _differentiate(
    likelihood: Likelihood, problem: Problem, slopes: Slopes, init: Array, exact: tuple[str, ...], method: Method
) -> tuple[Solution, Array, Array, Array]:
    """One problem's solution, its log plan, the Jacobian of that, and the weighted squares of its terms and spread."""
    moving = [None if slope is None else leaf for leaf, slope in zip(jax.tree.leaves(problem), slopes, strict=True)]
    # Knowing while it traces that a side is exact, the solver leaves out the code for other kinds.
    problem = altered(problem, **{name: np.array(np.inf, getattr(problem, name).dtype) for name in exact})
    dtype, axes = problem.dtype, Tiling(cost_of(problem), None).ends

    def logs(leaves: list[Array | None]) -> tuple[list[Array], Solution]:
        moved = likelihood.cleared(with_leaves(problem, leaves))
        solution, log_plan = solve_in_logs(moved, init, autodiff="forward", method=method)
        terms = stored_values(moved.cost), solution.source_potential, solution.target_potential
        return [log_plan, *(term.astype(dtype) / problem.epsilon.astype(dtype) for term in terms)], solution

    def along(slope: Slopes) -> tuple[Solution, Array, Array, Array]:
        (log_plan, *_), changes, solution = jax.jvp(logs, (moving,), (slope,), has_aux=True)
        # At a large gamma the potentials can shift far in opposite directions, which only float32 cannot bear.
        share, mass = 1e-6 if dtype == jnp.float64 else 1, likelihood.observed + exp(log_plan)
        weights = mass, mass, share * solution.source_marginal, share * solution.target_marginal, mass, mass
        costs = jnp.where(mass > 0, changes[1], -jnp.inf)
        changes += [costs - axis.spread(axis.max(costs, -np.inf)) for axis in axes]
        squares = [jnp.where(w > 0, w * change**2, 0).sum() for w, change in zip(weights, changes, strict=True)]
        return solution, log_plan, changes[0], jnp.stack([sum(squares[:4]), *squares[4:]]) / 2

    return jax.vmap(along, out_axes=(None, None, -1, -1))(slopes)
