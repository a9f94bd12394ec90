"""The budgets themselves can fail a run."""

import budgets
import pytest
from contract import test_gradients, test_solutions

LONG_PROGRAMS = """
import budgets, jax, pytest
budgets.MOST_PROGRAMS["quick"] = 2

@pytest.mark.parametrize("length", {})
def test_it(length):
    jax.jit(lambda x: sum([x] * length))(1.0)
"""


@pytest.mark.parametrize(("lengths", "fails"), [([5, 6, 7, 1100, 1100, 1101], False), ([1100, 1101, 1102], True)])
def test_only_distinct_large_programs_count(lengths, fails, pytester):
    pytester.makepyfile(LONG_PROGRAMS.format(lengths))
    result = pytester.runpytest_subprocess("-p", "budgets")
    result.assert_outcomes(passed=len(lengths))
    assert result.ret == fails and f"compiled {2 + fails} programs, of a budget of 2" in str(result.stdout)


@pytest.mark.parametrize(
    "figures", [{"stalls": 1}, {"sweeps": 999}, {"most": 9999}, {"nans": 1}, {"cases": 24}], ids=str
)
def test_a_family_is_held_to_its_figures(figures):
    key = "flexible float64 dense accelerated", "thin_masks"
    budgets.check(*key, cases=25, sweeps=float(budgets.recorded()[key]["sweeps"]), stalls=0)
    with pytest.raises(AssertionError):
        budgets.check(*key, **{"cases": 25} | figures)


def test_the_table_has_just_the_contracts_programs():
    programs = [each for module in (test_solutions, test_gradients) for each in module.CORE + module.OTHERS]
    assert {program for program, _ in budgets.recorded()} == set(map(str, programs))
