"""The kernels that one solve would launch on a GPU, and its waits for the host, beside OTT-JAX's.

This needs no GPU. The program is lowered for CUDA, then compiled and run on the CPU under the profiler. So the loops
and their turns are the GPU's, but the fusing into kernels is the CPU compiler's.
"""

import argparse
import collections
import functools
import pathlib
import re
import tempfile

import jax
import numpy as np
import workloads
from ott.geometry.geometry import Geometry
from ott.solvers import linear
from timing import header, row

import jzot

TOL = 1e-3
# The CPU compiler would otherwise make one kernel of a whole small loop.
LOOPS_APART = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
CONTROL = "while", "conditional", "call"


def by_jzot(cost, source, target, epsilon, gamma):
    solution = jzot.solve(jzot.Problem(cost, source, target, epsilon=epsilon, gamma=gamma), tol=TOL)
    return solution.plan, solution.iterations, solution.converged


def by_ott(cost, source, target, epsilon, gamma):
    pull = 1.0 if gamma == np.inf else gamma / (1 + gamma)
    output = linear.solve(Geometry(cost, epsilon=epsilon), source, target, tau_b=pull, threshold=TOL)
    return output.matrix, output.n_iters, output.converged


def problem(name):
    """The cost and the masses, which sum to 1 as OTT-JAX's threshold expects, and then epsilon and gamma."""
    if name in workloads.EVERYDAY:
        (cost, *_), source, target = workloads.everyday(name)
        weights = {"epsilon": 1.0, "gamma": np.inf}
    else:
        given = workloads.build(name)
        cost, source, target = np.where(given["allowed"], given["cost"], np.inf), given["source"], given["target"]
        weights = {key: given[key] for key in ("epsilon", "gamma")}
    return [np.float32(array) for array in (cost, source / source.sum(), target / target.sum())], weights


def computations(text):
    """From a compiled program's text: for each computation, the name, the kind and the whole line of each operation."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    operation = re.compile(r"^\s*(?:ROOT )?%(\S+) = .*? ([a-z-]+)\((.*)$", re.MULTILINE)
    return {name: operation.findall(body) for name, body in blocks}


def executions(run):
    """How often each operation ran."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        profile = jax.profiler.ProfileData.from_file(str(next(pathlib.Path(folder).rglob("*.xplane.pb"))))
        return collections.Counter(e.name for plane in profile.planes for line in plane.lines for e in line.events)


def count(function, arrays):
    """The sweeps, the kernels, and the waits: at each test of a loop of unknown length, and at each branch."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=unchecked)(*arrays)
    compiled = jax.jit(exported.call).lower(*arrays).compile(LOOPS_APART)
    _, sweeps, converged = jax.block_until_ready(compiled(*arrays))
    program, ran = computations(compiled.as_text()), executions(lambda: compiled(*arrays))
    kernels = tests = branches = 0
    for name, kind, rest in (operation for operations in program.values() for operation in operations):
        kernels += ran[name] * (kind not in CONTROL)
        branches += ran[name] * (kind == "conditional")
        if kind == "while" and "known_trip_count" not in rest:
            body = program[re.search(r"body=%([\w.-]+)", rest)[1]]
            tests += ran[name] + max(ran[inner] for inner, _, _ in body)
    return int(sweeps) if converged else "fails", kernels, tests, branches


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", default=["minibatch", "routing", "matching", "paper", "square", "sharp"]
    )
    names = parser.parse_args().workloads
    jax.config.update("jax_platforms", "cpu")
    header("Workload", "Sweeps: jzot's and OTT-JAX's", "Kernels", "Waits in loops", "Waits in branches")
    for name in names:
        arrays, weights = problem(name)
        counts = [count(functools.partial(solver, **weights), arrays) for solver in (by_jzot, by_ott)]
        row(name, *(f"{ours} and {theirs}" for ours, theirs in zip(*counts, strict=True)))


if __name__ == "__main__":
    main()
