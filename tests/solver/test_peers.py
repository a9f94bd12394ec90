"""Agreement with solvers that share no code with this one."""

import jax
import numpy as np
import ot
import pytest
import scipy.optimize
from contract.programs import solved
from support import close, effective_cost, inf, random_problem


def test_linear_program_as_epsilon_shrinks():
    problem = random_problem(2, balanced=True)
    rows, columns = np.nonzero(np.asarray(problem.allowed))
    equalities = np.r_[np.arange(7)[:, None] == rows, np.arange(5)[:, None] == columns]
    best = scipy.optimize.linprog(
        problem.cost[rows, columns], A_eq=equalities, b_eq=np.r_[problem.source, problem.target]
    )
    gaps = [solved(problem.replace(epsilon=epsilon)).transport_cost - best.fun for epsilon in (1e-1, 1e-2, 1e-4)]
    assert gaps[0] > gaps[1] > abs(gaps[2])
    close(solved(problem.replace(epsilon=1e-4)).plan[rows, columns], best.x, 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning:ot", "ignore::RuntimeWarning")
@pytest.mark.parametrize("source_gamma", [inf, 1.5])
def test_pot(source_gamma):
    problem = random_problem(3, source_gamma=source_gamma)
    a, b, cost, prior = map(np.array, (problem.source, problem.target, problem.cost, problem.prior * problem.allowed))
    plan = ot.sinkhorn_unbalanced(a, b, cost, 0.3, (source_gamma * 0.3, 2 * 0.3), c=prior, stopThr=1e-13)
    close(solved(problem).plan, plan, 1e-8)


def test_ott():
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    problem = random_problem(4)
    with jax.numpy_rank_promotion("allow"):
        geometry = Geometry(jax.numpy.asarray(effective_cost(problem)), epsilon=0.3)
        plan = linear.solve(geometry, problem.source, problem.target, tau_b=2 / 3, threshold=1e-12).matrix
    close(solved(problem).plan, plan, 1e-8)
