"""Bars and callbacks."""

import jax
import numpy as np
import pytest
from support import base, by_anderson, random_problem

from jzot import solve


def test_a_callback_gets_the_numbers():
    history = []
    solution = solve(random_problem(), progress=lambda *numbers: history.append(numbers))
    jax.effects_barrier()
    iterations, residuals = zip(*history, strict=True)
    assert len(history) > 3 and list(iterations) == sorted(iterations) and residuals[0] > 1e-2
    assert history[-1] == (solution.iterations, solution.residual)


@pytest.mark.parametrize(
    "run",
    [jax.jit, jax.grad, lambda f: lambda epsilon: jax.vmap(f)(np.array([epsilon, 0.1]))],
    ids=["jit", "grad", "vmap"],
)
@pytest.mark.slow
def test_one_bar_fills_for_each_call(run, capsys):
    function = run(lambda epsilon: by_anderson(base(epsilon=epsilon), progress=True).transport_cost)
    for _ in range(2):
        assert np.isfinite(function(1.0)).all()
        jax.effects_barrier()
        output = capsys.readouterr().err
        assert output.count("\n") == 1 and "solve: 100%" in output and "solve:   0%" in output


def test_off_leaves_no_trace():
    def program(progress):
        return jax.jit(lambda problem: solve(problem, progress=progress)).lower(base()).as_text()

    assert "callback" in program(True) and "callback" not in program(None) + program(False)


@pytest.mark.slow
def test_a_bound_method_compiles_once_and_reaches_its_own_object(caplog):
    class Log:
        def __init__(self):
            self.residuals = []

        def note(self, iterations, residual):
            self.residuals.append(residual)

    first, second = Log(), Log()
    solve(base(), progress=first.note)
    jax.effects_barrier()
    calls = len(first.residuals)
    with jax.log_compiles():
        solve(base(), progress=first.note)
    assert "Compiling" not in caplog.text
    solve(base(), progress=second.note)
    jax.effects_barrier()
    assert len(first.residuals) == 2 * calls == 2 * len(second.residuals) > 0
