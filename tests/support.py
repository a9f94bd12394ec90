"""Problems and independent checks that the tests share. Most have one shape, so that they compile once."""

import functools
import operator
import re

import jax
import jax.numpy as jnp
import numpy as np

import jzot

inf, nan = np.inf, np.nan
BASE = {
    "cost": np.array([[0, 1, inf], [1, 0, 2], [inf, 3, 0]]),
    "source": np.array([0.2, 0.3, 0.5]),
    "target": np.array([0.4, 0.4, 0.2]),
    "epsilon": 1.0,
    "gamma": 1.0,
}
BASE_PLAN = np.array([[0.154529, 0.045471, 0], [0.091582, 0.199126, 0.009292], [0, 0.063090, 0.436910]])
SWAP = np.array([[0.0, 1], [1, 0]])
METHODS = ["accelerated", "anderson", "d-update", "c-update"]
FORMS = ["dense", "sparse", "pairwise"]
# For tests of what surrounds the loop. Without Newton's method, a solve compiles in half the time.
by_anderson = functools.partial(jzot.solve, method="anderson")
# For the contract, and for problems that take longer to solve than to compile. It undoes the flags of conftest.py.
AS_USERS_COMPILE = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    "xla_backend_extra_options": "",
} | ({"xla_cpu_use_fusion_emitters": True} if jax.__version__.startswith("0.10.") else {})
optimised = functools.partial(jax.jit, compiler_options=AS_USERS_COMPILE)
solve_optimised = optimised(jzot.solve)


def base(**changes):
    return jzot.Problem(**BASE | changes)


def small(cost, source, target, **options):
    return jzot.Problem(cost, source, target, **{"epsilon": 1, "gamma": 1} | options)


def random_problem(seed=0, m=7, n=5, balanced=False, **changes):
    """Unequal sizes and masses, a mask and a prior. The mask admits a plan with these marginals."""
    rng = np.random.default_rng(seed)
    allowed = rng.random((m, n)) < 0.7
    allowed[np.arange(m), np.arange(m) % n] = allowed[np.arange(n) % m, np.arange(n)] = True
    plan = allowed * (rng.random((m, n)) + 0.1)
    arguments = {
        "cost": rng.random((m, n)),
        "source": plan.sum(1),
        "target": plan.sum(0) * (1 if balanced else 1.7),
        "allowed": allowed,
        "prior": rng.random((m, n)) + 0.5,
        "epsilon": 0.3,
        "gamma": inf if balanced else 2.0,
    }
    return jzot.Problem(**arguments | changes)


def with_plan(plan, residual=0.0):
    """A converged solution that no solve has made, for what reads only its plan."""
    rows, columns, zero = plan.sum(1), plan.sum(0), np.zeros(())
    ending = np.int32(jzot.Status.CONVERGED), np.True_, np.int32(0), np.asarray(residual)
    return jzot.Solution(plan, zero, zero, rows, columns, 0 * rows, 0 * columns, *ending, distortion=zero)


def _look_up(row, column):
    return row[column]


def in_form(problem, form):
    """The same dense problem with a sparse cost, its pairs shuffled, or with a pairwise one."""
    if form == "dense":
        return problem
    cost = effective_cost(problem, jnp)
    m, n = cost.shape
    limits = {"pair_capacity": problem.pair_capacity, "pair_floor": problem.pair_floor}
    if form == "sparse":
        rows, columns = np.divmod(np.random.default_rng(0).permutation(m * n), n)
        limits = {name: limit[rows, columns] if np.ndim(limit) else limit for name, limit in limits.items()}
        cost = jzot.Sparse(rows, columns, cost[rows, columns], (m, n))
    else:
        cost = jzot.Pairwise(_look_up, cost, jnp.arange(n))
    return problem.replace(cost=cost, allowed=None, prior=None, **limits)


def in_dtype(tree, dtype):
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype == float else leaf, tree)


def dense(plan):
    return plan.todense() if hasattr(plan, "todense") else plan


def effective_cost(problem, xp=np):
    """The cost with the mask and the prior folded in."""
    cost, prior = xp.asarray(problem.cost, float), xp.asarray(1 if problem.prior is None else problem.prior, float)
    allowed = (prior > 0) & (True if problem.allowed is None else xp.asarray(problem.allowed))
    return xp.where(allowed, cost - problem.epsilon * xp.log(xp.where(prior > 0, prior, 1)), inf)


def violation(problem, solution):
    """Lemma 2 checked in NumPy and float64: the L1 errors of the plan's form and of its marginals, over its mass."""
    plan, f, g = (
        np.asarray(x, float) for x in (dense(solution.plan), solution.source_potential, solution.target_potential)
    )
    epsilon = float(problem.epsilon)
    errors = 0
    with np.errstate(all="ignore"):
        form = np.nan_to_num(np.exp((f[:, None] + g - effective_cost(problem)) / epsilon))
        for total, mass, potential, gamma, capacity in (
            (plan.sum(1), problem.source, f, problem.source_gamma, None),
            (plan.sum(0), problem.target, g, problem.gamma, problem.capacity),
        ):
            mass, gamma, scaled = np.asarray(mass, float), np.asarray(gamma, float), potential / epsilon
            wanted = np.where(gamma > 0, mass * np.exp(-scaled / gamma), total * np.exp(-scaled))
            wanted = np.minimum(wanted, inf if capacity is None else np.asarray(capacity, float))
            unreachable = (total == 0) & (potential == 0) & (gamma < inf)
            errors += np.abs(total - np.where((mass == 0) | unreachable, 0, wanted)).sum()
    total = plan.sum() or 1
    return np.abs(form - plan).sum() / total, errors / total


def convex_solution(problem):
    """The plan and the objective, by CVXPY."""
    import cvxpy  # takes seconds, which the tests' own processes would each pay

    cost, epsilon = effective_cost(problem), float(problem.epsilon)
    rows, columns = np.nonzero(np.isfinite(cost))
    flow = cvxpy.Variable(len(rows), nonneg=True)
    objective = cost[rows, columns] @ flow - epsilon * cvxpy.sum(cvxpy.entr(flow) + flow)
    constraints = []

    def at_pairs(values):
        return np.broadcast_to(values, cost.shape)[rows, columns]

    if problem.pair_capacity is not None:
        constraints.append(flow <= at_pairs(problem.pair_capacity))
    if problem.pair_floor is not None:
        constraints.append(flow >= at_pairs(problem.pair_floor))
    for total in problem.totals or ():
        members = at_pairs(total.groups) == np.arange(total.count)[:, None]
        sums = (members * at_pairs(1 if total.weights is None else total.weights)[None]) @ flow
        for bound, holds in ((total.exactly, operator.eq), (total.floor, operator.ge), (total.capacity, operator.le)):
            if bound is not None and (finite := np.isfinite(bound := np.broadcast_to(bound, total.count))).any():
                constraints.append(holds(sums[finite], bound[finite]))
    for index, masses, gammas, floors, capacities in (
        (rows, problem.source, problem.source_gamma, problem.source_floor, problem.source_capacity),
        (columns, problem.target, problem.gamma, problem.floor, problem.capacity),
    ):
        limits = 0 if floors is None else floors, inf if capacities is None else capacities
        for k, (mass, gamma, floor, capacity) in enumerate(
            zip(*np.broadcast_arrays(masses, gammas, *limits), strict=True)
        ):
            total = (index == k) @ flow
            if gamma == inf:
                constraints.append(total == mass)
            elif gamma > 0:
                objective += epsilon * gamma * cvxpy.kl_div(total, mass)
            if capacity < inf:
                constraints.append(total <= capacity)
            if floor > 0:
                constraints.append(total >= floor)
    program = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    program.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    plan = np.zeros(cost.shape)
    plan[rows, columns] = flow.value
    return plan, program.value


def close(actual, expected, tolerance=1e-6):
    """Equal to an absolute tolerance, leaf by leaf, with no NaN."""
    for got, wanted in zip(
        jax.tree.leaves(actual), jax.tree.leaves(expected, lambda x: isinstance(x, list)), strict=True
    ):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance, equal_nan=False)


def stack(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def exchanged_sizes(compiled, depth=0):
    """Those of the arrays that a program sends between devices, within at least so many nested loops."""
    text = "\n".join(line for line in compiled.as_text().splitlines() if line.count("while/body") >= depth)
    exchanges = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\(", text)
    shapes = re.findall(r"\[.*?\]", " ".join(exchanges))
    return [np.prod([int(size) for size in re.findall(r"\d+", shape)]) for shape in shapes]


def largest_array(text):
    """The most entries that any array of a lowered program has. It tells of memory with nothing compiled."""
    return max(np.prod([*map(int, shape.split("x"))]) for shape in set(re.findall(r"tensor<([\dx]+)x[fi]", text)))
