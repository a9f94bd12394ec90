"""Flow matching, with minibatch couplings that may only join points of one class.

Three classes start as stripes, and end as stripes in another order. Each step couples a batch of starts with a batch of
ends, draws pairs from the plan, and fits a velocity field to the straight lines between them. The field is told each
point's class. It is trained twice: with the mask, and with a coupling that is free to join whatever is near.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jzot

CLASSES, BATCH, WIDTH, TIME_STEPS = 3, 96, 64, 30
STARTS = np.float32([[-2, -1.5], [-2, 0], [-2, 1.5]])
ENDS = np.float32([[2, 0], [2, 1.5], [2, -1.5]])

Layers = list[tuple[jax.Array, jax.Array]]
Cloud = tuple[jax.Array, jax.Array]  # positions and classes


def cloud(key: jax.Array, centres: np.ndarray, size: int) -> Cloud:
    labels = jnp.arange(size) % CLASSES
    return jnp.asarray(centres)[labels] + jax.random.normal(key, (size, 2)) * jnp.array([[0.35, 0.18]]), labels


def network(key: jax.Array) -> Layers:
    sizes = [(3 + CLASSES, WIDTH), (WIDTH, WIDTH), (WIDTH, 2)]
    keys = jax.random.split(key, len(sizes))
    return [(jax.nn.initializers.lecun_normal()(k, s), jnp.zeros((1, s[1]))) for k, s in zip(keys, sizes, strict=True)]


def velocity(layers: Layers, points: jax.Array, labels: jax.Array, times: jax.Array) -> jax.Array:
    hidden = jnp.concatenate([points, times, jax.nn.one_hot(labels, CLASSES)], axis=1)
    for weights, bias in layers[:-1]:
        hidden = jax.nn.silu(hidden @ weights + bias)
    return hidden @ layers[-1][0] + layers[-1][1]


def couple(key: jax.Array, starts: Cloud, ends: Cloud, masked: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The indices of pairs drawn from the batch's plan, and whether its solve converged."""

    def distance(start: Cloud, end: Cloud) -> jax.Array:
        return jnp.where(masked & (start[1] != end[1]), jnp.inf, jzot.squared_distance(start[0], end[0]))

    cost, masses = jzot.Pairwise(distance, starts, ends), jnp.ones(BATCH)
    solution = jzot.solve(
        jzot.Problem(cost, masses, masses, epsilon=0.05 * jzot.cost_scale(cost), gamma=jnp.inf), tol=1e-3
    )
    return *jzot.sample(key, solution.plan, BATCH), solution.converged


def train(keys: jax.Array, masked: jax.Array) -> tuple[Layers, jax.Array]:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, len(keys)))

    def step(carry: tuple[Layers, optax.OptState], key: jax.Array) -> tuple[tuple[Layers, optax.OptState], jax.Array]:
        layers, state = carry
        keys = jax.random.split(key, 4)
        starts, ends = cloud(keys[0], STARTS, BATCH), cloud(keys[1], ENDS, BATCH)
        rows, columns, converged = couple(keys[2], starts, ends, masked)
        start, labels, move = starts[0][rows], starts[1][rows], ends[0][columns] - starts[0][rows]
        times = jax.random.uniform(keys[3], (BATCH, 1))

        def loss(layers: Layers) -> jax.Array:
            return jnp.mean((velocity(layers, start + times * move, labels, times) - move) ** 2)

        updates, state = optimizer.update(jax.grad(loss)(layers), state)
        return (optax.apply_updates(layers, updates), state), converged

    layers = network(jax.random.key(0))
    (layers, _), converged = jax.lax.scan(step, (layers, optimizer.init(layers)), keys)
    return layers, converged.all()


@jax.jit
def flow(layers: Layers, starts: Cloud) -> jax.Array:
    """The points at each time, by Euler's method."""

    def step(points: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        points += velocity(layers, points, starts[1], jnp.full((len(points), 1), time)) / TIME_STEPS
        return points, points

    return jnp.concatenate([starts[0][None], jax.lax.scan(step, starts[0], jnp.arange(TIME_STEPS) / TIME_STEPS)[1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--output", default="flow_matching.png")
    arguments = parser.parse_args()

    starts, ends = cloud(jax.random.key(1), STARTS, 300), cloud(jax.random.key(2), ENDS, 300)
    colours = np.array(["tab:blue", "tab:orange", "tab:green"])[starts[1]]
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for ax, name, masked in zip(axes, ("Without", "With"), (False, True), strict=True):
        layers, converged = jax.jit(train)(jax.random.split(jax.random.key(3), arguments.steps), masked)
        if not converged:
            raise SystemExit("A coupling did not converge.")
        paths = np.asarray(flow(layers, starts))
        right = np.mean(np.linalg.norm(paths[-1][:, None] - ENDS, axis=2).argmin(axis=1) == starts[1])
        gap = jzot.divergence(jzot.squared_distance, paths[-1], ends[0], epsilon=0.5, tol=1e-3).value
        print(f"{name} the mask: {right:.0%} reach their own class; divergence from the ends, classes aside, {gap:.3f}")

        for path, colour in zip(paths.swapaxes(0, 1)[:36], colours, strict=False):
            ax.plot(*path.T, color=colour, linewidth=0.6, alpha=0.5)
        for points in paths[[0, -1]]:
            ax.scatter(*points.T, c=colours, s=6)
        for centre, colour in zip(ENDS, colours, strict=False):
            ax.text(3.3, centre[1], "goal", color=colour, va="center", weight="bold")
        ax.set(title=f"{name} the mask: {right:.0%} reach their own class", xticks=[], yticks=[], xlim=(-3.3, 4))
    figure.savefig(arguments.output, dpi=80)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
