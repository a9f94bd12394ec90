"""Match two assays of one tissue, of which only the distances within each can be compared.

The tissue is a horseshoe, and fits its own mirror image about as well as itself. So Gromov-Wasserstein alone may match
it the wrong way round. A few cells whose type is known forbid pairs, and settle that.
"""

import argparse

import numpy as np
from matplotlib import pyplot
from scipy.spatial.distance import cdist

import jzot

TYPES, UNKNOWN = 4, -1


def assay(rng: np.random.Generator, cells: int, features: int) -> tuple[np.ndarray, ...]:
    """Each cell's place along the tissue, from 0 to 1; its position; and distances as this assay measures them."""
    along = np.sort(rng.random(cells))
    angle = 1.5 * np.pi * (along - 0.5)
    position = np.stack([np.sin(angle), -np.cos(angle)], axis=1) + 0.07 * rng.normal(size=(cells, 2))
    readings = position @ np.linalg.qr(rng.normal(size=(features, 2)))[0].T + 0.02 * rng.normal(size=(cells, features))
    return along, position, cdist(readings, readings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=300, help="in the first assay; the second has a fifth fewer")
    parser.add_argument("--known", type=int, default=8, help="cells of the first assay whose type is known")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", default="mirror.png")
    arguments = parser.parse_args()
    m, n, rng = arguments.cells, arguments.cells * 4 // 5, np.random.default_rng(arguments.seed)
    if not 0 <= arguments.known <= m // 10 or m < 50:
        parser.error("--cells must be at least 50, and --known at most a tenth of that")

    (truth, source, source_cost), (along, target, target_cost) = assay(rng, m, 20), assay(rng, n, 5)
    known = rng.choice(m, arguments.known, replace=False)
    told = np.full(m, UNKNOWN)
    told[known] = truth[known] * TYPES
    masks = {
        "Distances alone": np.ones((m, n), bool),
        f"With {len(known)} known types": (told[:, None] == UNKNOWN) | (told[:, None] == (along * TYPES).astype(int)),
    }

    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    axes[0].scatter(*target.T, c=(along * TYPES).astype(int), s=14, cmap="viridis")
    axes[0].set(title="The second assay, by type")
    for ax, (name, allowed) in zip(axes[1:], masks.items(), strict=True):
        masses = np.full(m, 1 / m), np.full(n, 1 / n)
        problem = jzot.Problem(0, *masses, epsilon=0.02, gamma=np.inf, allowed=allowed)
        plan = jzot.gromov_wasserstein(problem, source_cost, target_cost).plan
        types = (plan @ np.eye(TYPES)[(along * TYPES).astype(int)]).argmax(axis=1)
        right = (types == (truth * TYPES).astype(int)).mean()
        print(f"{name}: {right:.0%} of the cells get their own type")
        ax.scatter(*source.T, c=types, s=14, cmap="viridis", vmin=0, vmax=TYPES - 1)
        ax.set(title=f"{name}: {right:.0%} right")
    axes[2].scatter(*source[known].T, s=110, facecolors="none", edgecolors="crimson", label="type known")
    axes[2].legend(loc="center")
    for ax in axes:
        ax.set(aspect="equal", xticks=[], yticks=[])
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
