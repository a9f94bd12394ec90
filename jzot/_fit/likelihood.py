"""The loss that `fit` minimises, and the checks of the observed flows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jzot._costs import Entries, Pair, allowed_entries, cost_of
from jzot._inputs import arrays
from jzot._inputs.faults import check_feasible_masses, check_values
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import Status
from jzot._solve import solve
from jzot._solver.marginal import log_or_zero
from jzot._sparse import Sparse
from jzot._tools.pytrees import concrete

_PROBES = 16


class Likelihood(NamedTuple):
    """`observed` has the shape of the plan's values, with a leading axis if `make_problem` gives a batch."""

    make_problem: Callable[[Any], Problem]
    observed: Array

    @classmethod
    def of(cls, make_problem: Callable[[Any], Problem], params: Any, observed: Any) -> "Likelihood":
        problem = make_problem(params)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a jzot.Problem, not {type(problem).__name__}.")
        if isinstance(problem.cost, Pairwise):
            raise TypeError(
                "fit needs a flow for each pair, which a Pairwise cost cannot hold. Give a Sparse or dense cost, or "
                "minimise a loss of your own on solve(problem) with optax."
            )
        observed = _aligned(problem, observed)
        if (values := concrete((problem, observed))) is not None:
            with jax.ensure_compile_time_eval():
                _check(*values)
        return cls(make_problem, jnp.asarray(observed, problem.dtype))

    @property
    def total(self) -> Array:
        return jnp.where(self.observed.any(), self.observed.sum(), 1)

    def loss(self, params: Any, init: Array) -> tuple[Array, tuple[Array, Array]]:
        """KL(observed | plan) over the observed total; the target potentials; and whether every solve converged."""
        problem = self.make_problem(params)
        losses, potential, solved = _each(_divergence, problem)(problem, self.observed, init)
        return losses.sum() / self.total, (potential, solved.all())

    def units(self, params: Any) -> Any:
        """For each parameter, the change that moves the log kernel by about 1 on a typical pair."""

        def logs(params: Any) -> Array:
            problem = self.make_problem(params)
            return _each(_log_kernel, problem)(problem)

        values, pull_back = jax.vjp(logs, params)
        allowed = values > -jnp.inf
        weights = jnp.sqrt((self.observed / self.total + allowed / allowed.sum().clip(1)) / 2).astype(values.dtype)

        # Random signs give the squared norms of all columns of the Jacobian at once (Hutchinson's estimate).
        def probe(key: Array) -> Any:
            return pull_back(weights * jax.random.rademacher(key, values.shape, values.dtype))[0]

        def unit(samples: Array) -> Array:
            size = jnp.sqrt(jnp.mean(samples**2, axis=0))
            return jnp.where((size > 0) & (size < jnp.inf), 1 / size, 1)

        return jax.tree.map(unit, jax.lax.map(probe, jax.random.split(jax.random.key(0), _PROBES)))


def _each(function: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    return jax.vmap(function) if problem.source.ndim > 1 else function


def _values(matrix: Any) -> Array:
    return matrix.values if isinstance(matrix, Sparse) else matrix


def _log_kernel(problem: Problem, potentials: list[Array] | None = None) -> Array:
    """The log of `prior * exp((f + g - cost) / epsilon)`, which is finite even where that underflows."""
    if potentials is None:
        potentials = [
            jnp.where(mass > 0, 0, -jnp.inf).astype(problem.dtype) for mass in (problem.source, problem.target)
        ]

    def entry(pair: Pair, f: Array, g: Array) -> Array:
        allowed = (pair.cost != jnp.inf) & (f != -jnp.inf) & (g != -jnp.inf)
        gap = jnp.where(allowed, f + g - pair.cost, 0)
        return jnp.where(allowed, gap / jnp.asarray(problem.epsilon, gap.dtype) + pair.log_prior, -jnp.inf)

    return _values(cost_of(problem).matrix(Entries(entry, *potentials)))


def _divergence(problem: Problem, observed: Array, init: Array) -> tuple[Array, Array, Array]:
    # The optimiser needs a loss that is smooth well below its own tolerance.
    usual = arrays.default_tolerance(problem.dtype)
    solution = solve(problem, init=init, tol=max(usual / 100, 8 * float(jnp.finfo(problem.dtype).eps)))
    log_plan = _log_kernel(problem, [solution.source_potential, solution.target_potential])
    seen = observed > 0
    # Term by term, a good fit keeps its digits. An unobserved pair just adds its plan.
    log_ratio = jnp.where(seen, log_plan - log_or_zero(observed, seen), 0)
    close = log_ratio < 1
    terms = jnp.where(
        seen & close,
        observed * (jnp.expm1(jnp.where(close, log_ratio, 0)) - log_ratio),
        jnp.exp(log_plan) - observed * (1 + log_ratio),
    )
    solved = (solution.status <= Status.STALLED) & (solution.residual <= usual)
    return jnp.where(observed >= 0, terms, jnp.nan).sum(), solution.target_potential, solved


def _aligned(problem: Problem, observed: Any) -> arrays.Numbers:
    """The flows as an array shaped like the cost's values."""
    cost = problem.cost
    shape = _values(cost).shape
    is_sparse = isinstance(observed, Sparse) or scipy.sparse.issparse(observed)
    observed = observed if is_sparse else arrays.numbers("observed", observed)
    if is_sparse and observed.shape != problem.shape:
        raise ValueError(f"observed has shape {observed.shape}, but the plan has shape {problem.shape}.")
    if isinstance(cost, Sparse) and observed.shape == cost.shape and len(shape) == 1:
        return _on_pairs(problem, cost, observed)
    if is_sparse:
        same_pairs = (
            isinstance(cost, Sparse)
            and isinstance(observed, Sparse)
            and np.array_equal((cost.rows, cost.cols), (observed.rows, observed.cols))
        )
        observed = observed.values if same_pairs else arrays.numbers("observed", observed.todense())
    arrays.check_shape("observed", observed, shape, f"the plan's values have shape {shape}")
    return observed


def _on_pairs(problem: Problem, cost: Sparse, observed: Any) -> np.ndarray:
    """Look up a matrix of flows at the pairs of a sparse cost."""
    if concrete((problem, observed)) is None:
        raise TypeError("Under jit or vmap, give observed as a vector with one flow for each pair of the sparse cost.")
    if isinstance(observed, Sparse):
        used = np.asarray(observed.values) != 0
        values, rows, columns = (np.asarray(each)[used] for each in (observed.values, observed.rows, observed.cols))
        observed = scipy.sparse.coo_array((values, (rows, columns)), shape=observed.shape)
    flows = scipy.sparse.csr_array(observed if scipy.sparse.issparse(observed) else np.asarray(observed), dtype=float)
    check_values(problem)
    allowed = allowed_entries(problem)
    pairs = np.asarray(cost.rows)[allowed], np.asarray(cost.cols)[allowed]
    values = np.zeros(len(allowed))
    values[allowed] = flows[pairs]
    elsewhere = flows - scipy.sparse.csr_array((np.nan_to_num(values[allowed]), pairs), shape=cost.shape)
    if np.isfinite(values).all() and elsewhere.count_nonzero():
        pair = tuple(int(index[0]) for index in elsewhere.nonzero())
        raise _forbidden_flow(pair, flows[pair])
    return values


def _check(problem: Problem, observed: arrays.Numbers) -> None:
    arrays.refuse("observed", observed, ~((observed >= 0) & (observed < np.inf)), "must be finite and not negative")
    batched = problem.source.ndim > 1
    for index in np.ndindex(problem.source.shape[:-1]):
        member = jax.tree.map(lambda leaf, index=index: leaf[index], problem)
        check_values(member)
        check_feasible_masses(member)
        flows = np.asarray(observed)[index]
        if (stray := np.argwhere((flows > 0) & (np.asarray(_log_kernel(member)) == -np.inf))).size:
            first = pair = tuple(stray[0].tolist())
            if isinstance(member.cost, Sparse):
                pair = int(member.cost.rows[first]), int(member.cost.cols[first])
            raise _forbidden_flow(pair, flows[first], f" of problem {index[0]}" if batched else "")


def _forbidden_flow(pair: tuple, flow: float, where: str = "") -> ValueError:
    return ValueError(
        f"observed has a flow of {flow:g} on pair {pair}{where}, which is forbidden or has an end of mass 0, so no "
        "plan can explain it. Allow the pair, or set its flow to 0."
    )
