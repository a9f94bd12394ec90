"""jzot against the best-tuned of OTT-JAX, POT and RegOT, and the textbook loop. docs/benchmarks.md has the method."""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import peers
import workloads
from race import race
from reference import error, reference_gradient, reference_plan
from timing import duration, fastest, header, row

import jzot

ACCURACY, GRADIENT_ACCURACY = 1e-6, 1e-4
# The winners of the full race, which takes long on these workloads. `--retune` runs it again.
WINNERS = {
    "london": "OTT log, adaptive from 200",
    "firm": "POT translation-invariant, normalised",
    "square": "POT translation-invariant",
    "sharp": "OTT log, adaptive from 30",
    "razor": "OTT log, adaptive from 30",
    "band": "OTT log, adaptive from 200",
    "gradient": "OTT log, momentum 1.8",
}


def on_device(arguments, dtype):
    return arguments | {
        name: jnp.asarray(arguments[name], bool if name == "allowed" else dtype)
        for name in ("cost", "source", "target", "allowed")
    }


def jzot_solver(name, arguments, weights=None):
    """A compiled function from `tol` to the plan or, given weights, to the gradient of its weighted sum."""

    def plan(cost, source, target, allowed, epsilon, gamma, tol):
        problem = jzot.Problem(cost, source, target, epsilon=epsilon, gamma=gamma, allowed=allowed)
        plan = jzot.solve(problem, tol=tol).plan
        return plan.todense() if name == "band" else plan

    axes = workloads.axes(arguments)
    run = plans = jax.vmap(plan, (*axes, None, None, None)) if axes else plan
    if weights is not None:
        run = jax.grad(lambda *inputs: jnp.vdot(plans(*inputs[:-1]), inputs[-1]))
    if name == "band":
        pairs = np.nonzero(np.asarray(arguments["allowed"]))
        arguments = arguments | {
            "cost": jzot.Sparse(*pairs, arguments["cost"][pairs], arguments["cost"].shape),
            "allowed": None,
        }
    inputs, extra, run = jax.device_put(list(arguments.values())), [] if weights is None else [weights], jax.jit(run)
    return lambda tol: run(*inputs, tol, *extra)


def compare(name, shrink, retune):
    arguments = workloads.build(name, shrink)
    double, single, reference = (
        on_device(arguments, float),
        on_device(arguments, np.float32),
        reference_plan(**arguments),
    )

    def is_right(plan):
        distance = error(plan, reference)
        return bool(distance <= ACCURACY) if np.isfinite(distance) else None

    ours, ours_single = jzot_solver(name, double), jzot_solver(name, single)
    tol = next(tol for tol in (1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9) if is_right(ours(tol)))
    single_error = error(ours_single(None), reference)
    solvers, loops = peers.ott_solvers(double), peers.textbook_loops(double)

    def contenders(solvers):
        return solvers if retune or name not in WINNERS else {WINNERS[name]: solvers[WINNERS[name]]}

    if name.endswith("gradient"):
        weights = np.random.default_rng(0).normal(size=reference.shape)
        exact, weights = reference_gradient(reference, weights, **arguments), jnp.asarray(weights)
        rivals = peers.ott_gradients(*race(contenders(solvers), is_right), double, weights)
        rivals = {label: run for label, run in rivals.items() if error(run(), exact) <= GRADIENT_ACCURACY}
        ours, ours_single = jzot_solver(name, double, weights), jzot_solver(name, single, weights.astype(np.float32))
        if not error(ours(tol), exact) <= GRADIENT_ACCURACY:
            raise SystemExit("jzot's gradient is wrong.")
        runs, single_error = {}, error(ours_single(None), exact)
    else:
        solvers |= peers.pot_solvers(arguments)
        newton = peers.regot_solvers(**arguments)
        winners, loop = (race(contenders(solvers), is_right), race(newton, is_right)), race(loops, is_right)
        rivals = {f"{x[0]} ({x[1]})": functools.partial((solvers | newton)[x[0]], x[1]) for x in winners if x}
        runs = {"loop": functools.partial(loops[loop[0]], loop[1])} if loop else {}

    times = fastest({"jzot": lambda: ours(tol), "single": lambda: ours_single(None)} | rivals | runs, 3 / shrink)
    peer = min(rivals, key=times.get, default=None)

    def against(other):
        return f"{duration(times[other])}, {times[other] / times['jzot']:.1f}x" if other in times else "none"

    single_cell = f"{duration(times['single'])}, off by {single_error:.0e}"
    row(name, duration(times["jzot"]), against(peer), against("loop"), single_cell, peer)
    for other in rivals.keys() - {peer}:
        row("", "", against(other), "", "", other)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads.WORKLOADS), help="all of them by default")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick trial")
    parser.add_argument("--retune", action="store_true", help="race every setting, even where the winner is known")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="ot")
    header("Workload", "jzot", "Best peer", "Textbook loop", "jzot in float32", "The peer's setting (iterations)")
    for name in arguments.workloads:
        compare(name, arguments.shrink, arguments.retune)
        jax.clear_caches()


if __name__ == "__main__":
    main()
