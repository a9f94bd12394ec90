"""The contract for a solution, which every method, form of cost and dtype must meet on every case that it takes."""

import functools

import jax
import numpy as np
import pytest
import stress
from contract import conditions
from contract.corpus import cases, over_the_corpus
from contract.programs import TOLERANCE, Program, cropped, solved, with_marks
from support import close, convex_solution, inf

import jzot
from jzot import Status

CORE = [
    *(Program(signature, "float32") for signature in ("bare", "flexible", "pairs", "everything")),
    *(Program(signature, "float64") for signature in ("flexible", "pairs", "everything")),
    Program("sides", "float32", "sparse", "anderson"),
    Program("sides", "float32", "pairwise", "d-update"),
    Program("sides", "float64", "dense", "c-update"),
]
OTHERS = [
    *(Program(signature, "float32") for signature in ("soft", "sides", "totals")),
    *(Program(signature, "float64") for signature in ("bare", "large_sides")),
    Program("exact_sources", "float32", "sparse"),
    Program("pairs", "float64", "sparse"),
    Program("totals", "float32", "sparse"),
    Program("exact_sources", "float64", "pairwise"),
    Program("one_capacity", "float32", "pairwise"),
    Program("lines", "float32", "pairwise"),
    Program("exact_sources", "float64", "dense", "anderson"),
    Program("sides", "float64", "pairwise", "anderson"),
    Program("pairs", "float32", "dense", "anderson"),
    Program("sides", "float64", "sparse", "d-update"),
    Program("pairs", "float64", "dense", "d-update"),
    Program("flexible", "float32", "sparse", "c-update"),
    Program("flexible", "float64", "pairwise", "c-update"),
]


@functools.cache
def shortfall(family, dtype, index):
    return conditions.shortfall(conditions.in_full(cases(family, dtype)[index].arguments))


def check_any_plan(full, solution, tol, eps):
    """Whether or not it has converged."""
    plan = np.asarray(solution.plan, float)
    assert (plan >= full["pair_floor"]).all() and (plan <= full["pair_capacity"]).all()
    # The sums are computed apart from the plan's entries, so each has its own rounding of the exponent.
    exponents = np.r_[solution.source_potential, solution.target_potential, full["cost"][plan > 0]] / full["epsilon"]
    rounding = 4 * eps * (25 + abs(exponents[np.isfinite(exponents)]).max(initial=0))
    rounding = min(rounding, 100 * tol if solution.converged else 1)
    for marginal, sums in ((solution.source_marginal, plan.sum(1)), (solution.target_marginal, plan.sum(0))):
        np.testing.assert_allclose(marginal, sums, rounding, rounding * plan.mean())
    for total, sums in zip(full["totals"], solution.totals, strict=True):
        assert (abs(sums - conditions.group_sums(total, plan)) <= rounding * abs(total["weights"] * plan).sum()).all()


def check_optimum(arguments, full, solution, tol, eps):
    slack, plan = tol + 20 * eps, np.asarray(solution.plan, float)  # the plan's entries are rounded too
    form, marginals, worst = conditions.kkt_errors(full, solution)
    assert form <= slack and marginals <= solution.residual + 20 * eps and worst <= 100 * slack
    assert solution.residual <= tol
    spent = np.where(plan > 0, arguments["cost"], 0) * plan
    assert abs(solution.transport_cost - spent.sum()) <= 100 * eps * abs(spent).sum()
    objective, error = conditions.objective(full, solution, slack)
    assert abs(solution.objective - objective) <= 2 * error
    for side in ("source", "target"):
        assert (getattr(solution, f"{side}_potential")[full[side] == 0] == -inf).all()


def check(program, family, index, case):
    arguments, tol, eps = program.stated(case.arguments), TOLERANCE[program.dtype], np.finfo(program.dtype).eps
    padded = program.solve(program.padded(case.arguments))
    solution, status, by_default = cropped(padded, arguments), Status(padded.status), program.method == "accelerated"
    numbers = [leaf for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"]
    assert {leaf.dtype.name for leaf in numbers} == {program.dtype}
    assert solution.converged == (status == Status.CONVERGED)
    if case.status is not None:
        assert status == case.status or (status == Status.MAX_ITER and not by_default and family != "faults")
    if status == Status.INVALID_INPUT or family == "faults":
        assert case.status == status and solution.iterations == 0 and all(np.isnan(leaf).all() for leaf in numbers)
        return solution
    if status == Status.INFEASIBLE:
        assert shortfall(family, program.dtype, index) > 10 * eps
        if np.isnan(solution.plan).all():
            return solution

    full = conditions.in_full(arguments)
    assert np.count_nonzero(padded.plan) == np.count_nonzero(solution.plan), "The padding has mass."
    check_any_plan(full, solution, tol, eps)
    if solution.converged:
        if case.plan is None or np.any(case.plan):  # the conditions are relative to the plan's mass
            check_optimum(arguments, full, solution, tol, eps)
        if case.plan is not None:
            close(solution.plan, np.asarray(case.plan), case.digits + 10 * tol * np.sum(case.plan))
        if case.objective is not None:
            close(solution.objective, case.objective, case.digits + 10 * tol * abs(case.objective))
    elif by_default and status != Status.INFEASIBLE:
        assert status == Status.STALLED and max(conditions.kkt_errors(full, solution)[:2]) <= 1e-3
    return solution


def check_a_solve_that_is_cut_short(program):
    """On the last mild case that it takes, which has the most limits."""
    tol, eps = TOLERANCE[program.dtype], np.finfo(program.dtype).eps
    corpus = cases("soft", program.dtype)[:1] + cases("mild", program.dtype)
    mild = [case.arguments for case in corpus if program.takes(case.arguments)][-1]
    arguments = program.stated(mild | {"epsilon": mild["epsilon"] / 100})
    padded, full = program.padded(arguments), conditions.in_full(arguments)
    for max_iter in (0, 1, 2, 3, 7):
        solution = cropped(program.solve(padded, max_iter=max_iter), arguments)
        assert (solution.status, solution.converged, solution.iterations) == (Status.MAX_ITER, False, max_iter)
        check_any_plan(full, solution, tol, eps)
        exact = full["source_gamma"] == inf
        np.testing.assert_allclose(solution.plan.sum(1)[exact], full["source"][exact], 100 * tol)
    beyond_reach = program.solve(program.padded(mild), tol=eps / 100)
    assert beyond_reach.status == Status.STALLED and beyond_reach.iterations < 1000 and beyond_reach.residual < tol


@pytest.mark.parametrize("program", with_marks(CORE, OTHERS), ids=str)
def test_a_solution(program, budget):
    for family, solutions in over_the_corpus(check, program):
        sweeps = np.array([solution.iterations for solution in solutions])
        stalls = sum(solution.status in (Status.STALLED, Status.MAX_ITER) for solution in solutions)
        typical = round(np.expm1(np.log1p(sweeps).mean()), 1)
        budget(str(program), family, cases=len(sweeps), sweeps=typical, most=sweeps.max(), stalls=stalls)
    check_a_solve_that_is_cut_short(program)


def test_a_conic_solver_agrees():
    """It vouches for the conditions that the other cases are checked by."""
    for case in cases("mild", "float64"):
        if case.arguments["cost"].shape == (7, 5):
            solution = solved(problem := stress.problem_of(case.arguments))
            plan, objective = convex_solution(problem)
            close(solution.plan, plan, 2e-4)
            close(solution.objective, objective, 1e-6)


def test_the_linear_program_agrees_with_diagnose():
    for family in ("squeezed", "tight_limits"):
        feasible = []
        for index, case in enumerate(cases(family, "float64")):
            problem = stress.problem_of(case.arguments).replace(source_floor=case.arguments.get("source_floor", 0))
            feasible.append(jzot.diagnose(problem).feasible)
            assert feasible[-1] == (shortfall(family, "float64", index) < 1e-9), case.name
        assert 0.2 < np.mean(feasible) < 0.8


@pytest.mark.parametrize(
    "name", ["cost", "source", "target", "gamma", "floor", "capacity", "pair_floor", "pair_capacity", "totals"]
)
def test_the_conditions_can_tell_a_wrong_plan(name):
    arguments = cases("totals_and_all_limits", "float64")[0].arguments
    solution, eps = jax.device_get(solved(stress.problem_of(arguments))), np.finfo(float).eps
    check_optimum(arguments, conditions.in_full(arguments), solution, 1e-9, eps)
    if name == "totals":
        changed = [
            total | {bound: total[bound] * 1.0001 for bound in ("floor", "capacity")} for total in arguments[name]
        ]
    else:
        changed = arguments[name] * 1.0001
    with pytest.raises(AssertionError):
        check_optimum(arguments, conditions.in_full(arguments | {name: changed}), solution, 1e-9, eps)
