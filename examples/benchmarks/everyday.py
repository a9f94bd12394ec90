"""Easy float32 problems from training loops, beside the loop that people write by hand."""

import argparse
import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from reference import error, reference_gradient, reference_plan
from timing import duration, fastest, header, keep_all_digits, row

import jzot

TOL, CHECKED_MEMBERS = 1e-3, 8


def by_hand(cost, a, b, steps, shifted):
    kernel = jnp.exp(jax.lax.stop_gradient(cost.min(axis=1, keepdims=True)) - cost if shifted else -cost)
    v = jax.lax.fori_loop(0, steps, lambda _, v: b / ((a / (kernel @ v)) @ kernel), jnp.ones_like(b))
    return (a / (kernel @ v))[:, None] * kernel * v


def by_jzot(cost, a, b, method):
    return jzot.solve(jzot.Problem(cost, a, b, epsilon=1, gamma=np.inf), method=method, tol=TOL).plan


def batched(plan_of):
    """Over the leading axis of the costs. A single problem needs no `vmap`."""

    def plans(costs, a, b, *more):
        if len(costs) == 1:
            return plan_of(costs[0], a, b, *more)[None]
        return jax.vmap(lambda cost: plan_of(cost, a, b, *more))(costs)

    return plans


def residual(plans, b):
    """That of the worst member."""
    return np.abs(np.asarray(plans).sum(axis=1, dtype=float) - np.asarray(b)).sum(axis=1).max() / float(b.sum())


def tuned_loop(costs, a, b):
    """The hand loop with just the steps that it needs, and with a shift of the rows only if its kernel underflows."""
    for shifted in (False, True):
        run = jax.jit(batched(functools.partial(by_hand, shifted=shifted)))
        for steps in range(10_000):
            missed = residual(run(costs, a, b, steps), b)
            if missed <= TOL:
                return steps, functools.partial(by_hand, steps=steps, shifted=shifted)
            if not np.isfinite(missed):
                break
    raise SystemExit("The hand loop does not converge.")


def exact_gradients(costs, a, b, weights):
    for cost, weight in zip(np.asarray(costs[:CHECKED_MEMBERS], float), np.asarray(weights, float), strict=False):
        source, target = np.asarray(a, float), np.asarray(b, float)
        arguments = {"cost": cost, "source": source, "target": target * source.sum() / target.sum()}
        arguments |= {"allowed": np.ones(cost.shape, bool), "epsilon": 1.0, "gamma": np.inf}
        yield reference_gradient(reference_plan(**arguments), weight, **arguments)


def compare(name, method, shrink):
    """Prints a row, and returns jzot's speed over the hand loop's, for the solve and for the gradient."""
    costs, a, b = jax.device_put(workloads.everyday(name, shrink))
    weights = jax.random.normal(jax.random.key(0), costs.shape)
    steps, loop = tuned_loop(costs, a, b)
    solves, gradients = {}, {}
    for who, plans in (("jzot", batched(functools.partial(by_jzot, method=method))), ("hand", batched(loop))):
        gradient = jax.grad(lambda costs, a, b, weights, plans=plans: jnp.vdot(plans(costs, a, b), weights))
        solves[who] = functools.partial(jax.jit(plans), costs, a, b)
        gradients[who] = functools.partial(jax.jit(gradient), costs, a, b, weights)
    if not residual(solves["jzot"](), b) <= 1.01 * TOL:
        raise SystemExit(f"jzot's plan for {name} is wrong.")
    exact = np.stack(list(exact_gradients(costs, a, b, weights)))
    errors = " and ".join(f"{error(run()[:CHECKED_MEMBERS], exact):.0e}" for run in gradients.values())

    times = [fastest(runs, 4 / shrink) for runs in (solves, gradients)]
    ratios = [time["hand"] / time["jzot"] for time in times]
    cells = (f"{duration(time['jzot'])}, {ratio:.2f}x" for time, ratio in zip(times, ratios, strict=True))
    row(name, " x ".join(f"{size:,}" for size in costs.shape), steps, *cells, errors)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads.EVERYDAY), help="all of them by default")
    parser.add_argument("--method", default="accelerated")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick trial")
    options = parser.parse_args()
    keep_all_digits()
    header("Workload", "Problems and size", "Steps by hand", "Solve", "Gradient", "Its error: jzot's and by hand")
    ratios = [compare(name, options.method, options.shrink) for name in options.workloads]
    means = (f"{statistics.geometric_mean(column):.2f}x" for column in zip(*ratios, strict=True))
    row("geometric mean", "", "", *means, "")


if __name__ == "__main__":
    main()
