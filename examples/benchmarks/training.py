"""The training tools in float32: `divergence` beside OTT-JAX's, and a pairwise sweep beside a hand-written one."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from large import one_pass
from ott.geometry.pointcloud import PointCloud
from ott.tools.sinkhorn_divergence import sinkhorn_divergence
from timing import duration, fastest, header, keep_all_digits, row, timed

import jzot

ACCURACY = 1e-3
TOLERANCES = [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5]


def clouds(points, dimensions):
    x, y = np.random.default_rng(0).normal(size=(2, points, dimensions)) / dimensions**0.5
    return x, 1.2 * y + 0.5 / dimensions**0.5


def ours(x, y, tol, epsilon):
    return jzot.divergence(jzot.squared_distance, x, y, epsilon=epsilon, tol=tol)


def theirs(x, y, tol, epsilon, **options):
    options |= {"threshold": tol}
    value, output = sinkhorn_divergence(PointCloud, x, y, epsilon=epsilon, solve_kwargs=options)
    return value, jnp.array(output.converged).all()


def error(result, reference):
    """The larger relative error, of the value and of the gradient."""
    pairs = zip(result, reference, strict=True)
    return np.max([np.linalg.norm(np.asarray(got) - wanted) / np.linalg.norm(wanted) for got, wanted in pairs])


def compare_divergences(points, shares, seconds):
    """Each gets the loosest tolerance that is accurate enough, and OTT-JAX the best of its settings."""
    settings = {
        "OTT-JAX": theirs,
        "OTT-JAX, checking each iteration": functools.partial(theirs, inner_iterations=1),
        "OTT-JAX, in kernel mode": functools.partial(theirs, inner_iterations=1, lse_mode=False),
    }
    header(f"Value and gradient to {ACCURACY:g}, {points:,} points in 64 dimensions", "jzot", "First call", *settings)
    x, y = clouds(points, 64)
    for share in shares:
        epsilon = share * float(jzot.cost_scale(jzot.Pairwise(jzot.squared_distance, x, y)))
        with jax.enable_x64(True):
            (value, _), gradient = jax.value_and_grad(ours, has_aux=True)(x, y, 1e-8, epsilon)
            reference = np.asarray(value), np.asarray(gradient)
        runs, times, first = {}, {}, {}
        for name, function in ({"jzot": ours} | settings).items():
            function = functools.partial(function, epsilon=epsilon)
            compiled = jax.jit(jax.value_and_grad(function, has_aux=True))
            for tol in TOLERANCES:
                run = functools.partial(compiled, jnp.asarray(x), jnp.asarray(y), tol)
                time, ((value, converged), gradient) = timed(run)
                first.setdefault(name, time)
                if (distance := error((value, gradient), reference)) <= ACCURACY:
                    runs[name], times[name] = run, timed(run)[0]
                # No tolerance mends a kernel that underflows, and OTT-JAX can take minutes over that gradient.
                if name in runs or not converged or np.isnan(distance):
                    break
        # Runs of many seconds need no repeating.
        times |= fastest({name: run for name, run in runs.items() if times[name] < 2}, seconds)
        cells = (
            f"{duration(times[name])} ({times[name] / times['jzot']:.1f} times)" if name in times else "not accurate"
            for name in settings
        )
        row(f"epsilon {share} std", duration(times["jzot"]), duration(first["jzot"]), *cells)


def by_hand(x, y, sweeps):
    """Sinkhorn's iteration as one would write it, on blocks of about a million pairs."""
    blocks = x.reshape(-1, max(size for size in range(1, 2**20 // len(y) + 1) if len(x) % size == 0), x.shape[1])
    return jax.lax.fori_loop(0, sweeps, lambda _, scaling: 1 / one_pass(blocks, y, scaling, 1), jnp.ones(len(y)))


def by_solve(cost_fn, x, y, sweeps):
    problem = jzot.Problem(jzot.Pairwise(cost_fn, x, y), jnp.ones(len(x)), jnp.ones(len(y)), epsilon=1, gamma=100)
    return jzot.solve(problem, method="d-update", tol=0, max_iter=sweeps).iterations


def compare_sweeps(points, seconds):
    """A sweep's time is the difference between a short run and a longer one."""
    functions = {
        "By hand": by_hand,
        "`squared_distance`": functools.partial(by_solve, jzot.squared_distance),
        "`((x - y) ** 2).sum()`": functools.partial(by_solve, lambda x, y: ((x - y) ** 2).sum()),
    }
    functions = {name: jax.jit(function) for name, function in functions.items()}
    header(f"A sweep over {points:,} x {points:,} pairs", *functions)
    for dimensions in (2, 64, 512):
        x, y = map(jnp.asarray, clouds(points, dimensions))
        runs = {(name, n): functools.partial(run, x, y, n) for name, run in functions.items() for n in (2, 8)}
        times = fastest(runs, seconds)
        sweeps = {name: 6 if name == "By hand" else int(runs[name, 8]() - runs[name, 2]()) for name in functions}
        hand, *others = ((times[name, 8] - times[name, 2]) / sweeps[name] for name in functions)
        row(f"{dimensions} dimensions", duration(hand), *(f"{duration(t)} ({t / hand:.2f} times)" for t in others))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick trial")
    parser.add_argument("--only", choices=["divergence", "sweep"], help="print just this table")
    parser.add_argument("--epsilons", type=float, nargs="+", default=[0.05, 0.15, 0.5], help="over the cost's std")
    arguments = parser.parse_args()
    keep_all_digits()
    if arguments.only != "sweep":
        compare_divergences(2000 // arguments.shrink, arguments.epsilons, 2 / arguments.shrink)
    if arguments.only != "divergence":
        compare_sweeps(6000 // arguments.shrink, 2 / arguments.shrink)


if __name__ == "__main__":
    main()
