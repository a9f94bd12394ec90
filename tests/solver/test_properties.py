"""What must hold for any mask, masses, scale and dtype."""

import hypothesis
import numpy as np
from contract.programs import solved
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from seeded import seeded
from support import close, inf, violation

from jzot import Problem

M, N = 6, 4


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@st.composite
def problems(draw, relaxed_rows=True):
    dtype = draw(st.sampled_from([np.float32, np.float64]))
    allowed = draw(arrays(bool, (M, N)))
    source = draw(arrays(float, M, elements=st.just(0) | powers_of_ten(-3, 0)))
    target = draw(arrays(float, N, elements=st.just(0) | powers_of_ten(-3, 0)))
    # Every source keeps one target of positive mass, so that a plan exists.
    allowed[:, 0], target[0] = allowed[:, 0] | ~(allowed & (target > 0)).any(1), target[0] or 1
    unit = 2.0 ** draw(st.integers(-20, 20))
    return Problem(
        dtype(unit * draw(arrays(int, (M, N), elements=st.integers(-64, 64))) / 128),
        dtype(source * draw(powers_of_ten(-8, 8))),
        dtype(target * draw(powers_of_ten(-2, 2))),
        allowed=allowed,
        epsilon=dtype(unit * draw(powers_of_ten(-3, 1))),
        gamma=draw(st.just(0) | powers_of_ten(-1, 6)),
        source_gamma=draw(st.just(inf) | powers_of_ten(1.5, 3)) if relaxed_rows else inf,
    )


def plan_of(problem):
    return solved(problem).plan


def same_plan(got, wanted, problem):
    close(got, wanted, float(wanted.sum()) * (2e-4 if problem.dtype == np.float32 else 2e-8))


@seeded
@hypothesis.given(problems())
def test_success_means_lemma_2(problem):
    solution = solved(problem)
    form, marginals = violation(problem, solution)
    tol = 1e-5 if problem.dtype == np.float32 else 1e-9
    # The check reads the potentials, which are rounded to the dtype.
    potentials = np.r_[solution.source_potential, solution.target_potential] / problem.epsilon
    rounding = 4 * np.finfo(problem.dtype).eps * (1 + abs(potentials[np.isfinite(potentials)]).max())
    assert form <= rounding + tol and marginals <= tol + rounding / max(1, min(problem.gamma, problem.source_gamma))
    assert (solution.plan[~problem.allowed] == 0).all() and np.isfinite(solution.objective)


@seeded
@hypothesis.given(problems(), st.permutations(range(M)), st.permutations(range(N)))
def test_permuting_permutes_the_plan(problem, rows, columns):
    pairs = np.ix_(rows, columns)
    masses = {"source": problem.source[np.array(rows)], "target": problem.target[np.array(columns)]}
    permuted = problem.replace(cost=problem.cost[pairs], allowed=problem.allowed[pairs], **masses)
    same_plan(plan_of(permuted), plan_of(problem)[pairs], problem)


@seeded
@hypothesis.given(problems(relaxed_rows=False), arrays(int, (M, 1), elements=st.integers(-1000, 1000)))
def test_shifting_an_exact_row_changes_nothing(problem, shifts):
    shifts = (shifts * 2.0 ** np.floor(np.log2(abs(problem.cost).max() or 1))).astype(problem.dtype)
    same_plan(plan_of(problem.replace(cost=problem.cost + shifts)), plan_of(problem), problem)
