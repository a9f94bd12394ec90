"""What jzot costs beyond the arithmetic: against one `exp`, in memory, for gradients and to call."""

import argparse
import functools

import jax
import jax.numpy as jnp
import workloads
from timing import duration, fastest, header, row, timed

import jzot


def problem_of(name, shrink):
    return jax.device_put(jzot.Problem(**workloads.build(name, shrink)))


def plan(problem):
    return jzot.solve(problem, tol=1e-6).plan


def objective(problem):
    return jzot.solve(problem, tol=1e-6).objective


def plan_gradient(problem, weights):
    return jax.grad(lambda cost: jnp.vdot(plan(problem.replace(cost=cost)), weights))(problem.cost)


def objective_gradient(problem):
    return jax.grad(lambda cost: objective(problem.replace(cost=cost)))(problem.cost)


def bound(function, *arguments):
    return functools.partial(jax.jit(function), *arguments)


def temporary_bytes(problem):
    return jax.jit(plan).lower(problem).compile().memory_analysis().temp_size_in_bytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick trial")
    shrink = parser.parse_args().shrink
    jax.config.update("jax_enable_x64", True)
    best = functools.partial(fastest, seconds=4 / shrink)
    header("Measure", "Result")

    problem = problem_of("gradient", shrink)
    weights = jax.random.normal(jax.random.key(0), problem.shape)
    runs = {"solve": bound(plan, problem), "objective": bound(objective_gradient, problem)}
    runs["plan"] = bound(plan_gradient, problem, weights)
    times = best(runs)
    for name in ("objective", "plan"):
        row(f"Gradient of the {name}, in solves", f"{times[name] / times['solve']:.2f}")

    tiny = jzot.Problem(**workloads.clouds(4, 3, epsilon=1, gamma=1))
    jzot.solve(tiny)
    row("Eager call, 4 x 3, padded", duration(min(timed(lambda: jzot.solve(tiny).plan)[0] for _ in range(30))))
    row("Eager call, 4 x 3, with its own program", duration(best({"call": lambda: jzot.solve(tiny).plan})["call"]))

    london, tenth = problem_of("london", shrink), problem_of("london", 10 * shrink)
    runs = {"london": bound(plan, london), "exp": bound(jnp.exp, london.cost)}
    times = best(runs | {"tenth": bound(plan, tenth), "tenth exp": bound(jnp.exp, tenth.cost)})
    row("london, in `exp`s of its cost matrix", f"{times['london'] / times['exp']:.2f}")
    row("london's temporary memory, in cost matrices", f"{temporary_bytes(london) / london.cost.nbytes:.2f}")
    row("london's time, over that of a tenth of the cars", f"{times['london'] / times['tenth']:.1f}")
    row("The time of its `exp`, likewise", f"{times['exp'] / times['tenth exp']:.1f}")
    row("london's memory, likewise", f"{temporary_bytes(london) / temporary_bytes(tenth):.1f}")


if __name__ == "__main__":
    main()
