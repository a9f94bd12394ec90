"""Teach a classifier tilted digits, from upright ones with labels and tilted ones that nearly all lack them.

A plan carries upright images to tilted ones, and the few known labels forbid pairs of different digits. `extend` then
maps upright images that the plan has not seen. A classifier learns from those, and is tested on further tilted images.
The images are scikit-learn's copy of the UCI digits (Alpaydin and Kaynak).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jzot

UNKNOWN = -1


def distance(x: tuple, y: tuple) -> jax.Array:
    """Between two images with their labels."""
    return jnp.where((y[1] == UNKNOWN) | (y[1] == x[1]), jzot.squared_distance(x[0], y[0]), jnp.inf)


def mapped(old: tuple, new: tuple, targets: tuple, masses: np.ndarray, epsilon: float) -> np.ndarray:
    """Where the new images go under the plan between the old ones and the targets."""
    cost = jzot.Pairwise(distance, old, targets)
    problem = jzot.Problem(cost, np.ones(cost.shape[0]), masses, epsilon=epsilon, gamma=100)
    shares = jzot.extend(problem, jzot.solve(problem), jzot.Pairwise(distance, new, targets))
    return np.asarray(shares @ targets[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degrees", type=float, default=25)
    parser.add_argument("--known", type=int, default=1, help="tilted images of each digit whose label is known")
    parser.add_argument("--output", default="domain_adaptation.png")
    arguments = parser.parse_args()
    if arguments.known < 1:
        parser.error("--known must be at least 1")

    images, labels = load_digits(return_X_y=True)
    upright = np.float32(images / 16)
    tilted = scipy.ndimage.rotate(upright.reshape(-1, 8, 8), arguments.degrees, (1, 2), reshape=False, order=1)
    tilted = tilted.reshape(upright.shape)
    old, new, targets, test = np.array_split(np.random.default_rng(0).permutation(len(images)), 4)
    known = np.concatenate([targets[labels[targets] == digit][: arguments.known] for digit in range(10)])
    epsilon = 0.15 * jzot.cost_scale(jzot.Pairwise(jzot.squared_distance, upright[old], tilted[targets]))

    is_known = np.isin(targets, known)
    masses = 1 + is_known * 0.3 / is_known.mean()  # so that the few count, with the mask or without

    def adapted(masked: bool) -> np.ndarray:
        told = np.where(is_known & masked, labels[targets], UNKNOWN)
        return mapped(
            (upright[old], labels[old]), (upright[new], labels[new]), (tilted[targets], told), masses, epsilon
        )

    lessons = {
        "Upright images": (upright[new], labels[new]),
        "Known tilted images alone": (tilted[known], labels[known]),
        "Mapped without the mask": (adapted(masked=False), labels[new]),
        "Mapped with the mask": (adapted(masked=True), labels[new]),
    }
    figure, axes = pyplot.subplots(len(lessons), figsize=(8, 5.4), layout="constrained")
    for ax, (name, (examples, digits)) in zip(axes, lessons.items(), strict=True):
        accuracy = LogisticRegression(max_iter=1000).fit(examples, digits).score(tilted[test], labels[test])
        print(f"{name}: {accuracy:.1%}")
        ax.imshow(np.hstack([examples[digits == digit][0].reshape(8, 8) for digit in range(10)]), cmap="gray_r")
        ax.set(title=f"{name}: {accuracy:.1%} of tilted test images right", xticks=[], yticks=[])
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
