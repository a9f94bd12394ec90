"""Learn a plane in which handwritten digits sort by class, by gradients through the plan.

Images are sources, and the ten classes are targets at the classes' mean positions. A known label forbids its image
every other class, so those images use up their class's share. The loss asks the rest of a batch to find their own.
The images are scikit-learn's copy of the UCI digits (Alpaydin and Kaynak).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split

import jzot

CLASSES = 10


def class_shares(projection: jax.Array, images: jax.Array, labels: jax.Array, known: jax.Array) -> jax.Array:
    """The plan from images to classes. Only the labels marked `known` are read."""
    points = images @ projection
    members = jax.nn.one_hot(labels, CLASSES) * known[:, None]
    centres = members.T @ points / members.sum(axis=0)[:, None]
    cost = jnp.sum((points[:, None] - centres[None]) ** 2, axis=2)
    allowed = (members > 0) | ~known[:, None]
    problem = jzot.Problem(cost, jnp.ones(len(images)), members.sum(axis=0), epsilon=1, gamma=10, allowed=allowed)
    return jzot.solve(problem).plan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--output", default="digits_metric.png")
    arguments = parser.parse_args()

    images, labels = load_digits(return_X_y=True)
    images = np.float32(images / 16)
    train, test = train_test_split(np.arange(len(images)), test_size=0.3, stratify=labels, random_state=0)
    optimizer = optax.adamw(0.05, weight_decay=0.05)

    def loss(projection: jax.Array, key: jax.Array) -> jax.Array:
        known = jax.random.bernoulli(key, 0.5, train.shape)
        shares = class_shares(projection, images[train], labels[train], known)
        return -jnp.log(shares[np.arange(len(train)), labels[train]] + 1e-6).mean()

    @jax.jit
    def step(projection: jax.Array, state: optax.OptState, key: jax.Array) -> tuple:
        updates, state = optimizer.update(jax.grad(loss)(projection, key), state, projection)
        return optax.apply_updates(projection, updates), state

    before = after = jnp.asarray(PCA(2, svd_solver="full").fit(images[train]).components_.T)
    state = optimizer.init(before)
    for key in jax.random.split(jax.random.key(0), arguments.steps):
        after, state = step(after, state, key)

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    for ax, name, projection in zip(axes, ("before", "after"), (before, after), strict=True):
        shares = class_shares(projection, images, labels, np.isin(np.arange(len(images)), train))
        accuracy = np.mean(shares[test].argmax(axis=1) == labels[test])
        print(f"Held-out accuracy {name}: {accuracy:.1%}")
        dots = ax.scatter(*(images[test] @ projection).T, c=labels[test], cmap="tab10", s=10, vmin=-0.5, vmax=9.5)
        ax.set(title=f"Held-out images {name} learning: {accuracy:.1%} right", xticks=[], yticks=[])
    figure.colorbar(dots, ticks=range(CLASSES), label="digit")
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
