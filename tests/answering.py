"""The programs in which the tests differentiate `log_plan` and `extend`. They pad, as the contract's do."""

import dataclasses
import functools
import types

import jax
import numpy as np
from contract.programs import Program, arguments_of, cropped
from support import dense, in_form, small

import jzot


@dataclasses.dataclass(frozen=True)
class Answers(Program):
    numbers: str = "cost"
    shape = 8, 8

    def __call__(self, problem, new=None, on_logs=0, on_shares=0, tol=None):
        """The logs, the shares of one `new` source and the solution; and the gradients of a weighted sum of them."""
        arguments, (m, n) = arguments_of(problem), problem.shape
        new = np.pad(np.zeros((1, n)) if new is None else new, [(0, 0), (0, 8 - n)]).astype(self.dtype)
        weights = np.zeros((8, 8), self.dtype), np.zeros((1, 8), self.dtype)
        weights[0][:m, :n], weights[1][:, :n] = on_logs, on_shares
        with jax.enable_x64(self.dtype == "float64"):
            results = _run(self, self.padded(arguments), new, weights, self._options(tol, 100_000))
        (logs, shares), solution, (gradient, in_new) = jax.device_get(results)
        return types.SimpleNamespace(
            logs=logs[:m, :n],
            shares=shares[:, :n],
            solution=cropped(solution, arguments),
            gradient={name: x[tuple(map(slice, np.shape(arguments.get(name))))] for name, x in gradient.items()},
            in_new=in_new[:, :n],
        )


@functools.partial(jax.jit, static_argnums=0)
def _run(program, padded, new, weights, options):
    def answers(varied, new):
        problem = program.problem(padded | varied)
        solution = jzot.solve(problem, method=program.method, tol=options[0], max_iter=options[1])
        cost = in_form(small(new, np.ones(1), np.ones(8)), program.form).cost
        shares = jzot.extend(problem, solution, cost, prior=None if problem.prior is None else 1)
        return (dense(jzot.log_plan(problem, solution)), dense(shares)), dataclasses.replace(
            solution, plan=dense(solution.plan)
        )

    names = ["cost"] if program.numbers == "cost" else padded.keys() - {"allowed", "totals"}
    values, pull_back, solution = jax.vjp(answers, {name: padded[name] for name in names}, new, has_aux=True)
    return values, solution, pull_back(weights)


SINGLE = Answers("sides", "float32")
DOUBLE = Answers("sides", "float64", numbers="all")
WITH_TOTALS = Answers("everything", "float64", numbers="all")
SPARSE = Answers("exact_sources", "float32", "sparse", "anderson")
PAIRWISE = Answers("exact_sources", "float32", "pairwise", "anderson")
