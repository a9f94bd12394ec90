"""The benchmark's problems, as the arguments of `jzot.Problem` in plain NumPy."""

import numpy as np


def alternate_ban(m, n):
    """The paper's mask: counting from 1, even providers refuse even cars."""
    allowed = np.ones((m, n), bool)
    allowed[1::2, 1::2] = False
    return allowed


def _arguments(cost, source, target, allowed, epsilon, gamma):
    return {"cost": cost, "source": source, "target": target, "allowed": allowed, "epsilon": epsilon, "gamma": gamma}


def charging(m, n, epsilon, gamma, seed=0):
    """The paper's experiment: uniform costs, needs and supplies."""
    uniform = np.random.default_rng(seed).random
    return _arguments(uniform((m, n)), uniform(m), uniform(n), alternate_ban(m, n), epsilon, gamma)


def clouds(m, n, epsilon, gamma, seed=0):
    """Squared distances in the unit square, with the targets crowded towards one corner."""
    uniform = np.random.default_rng(seed).random
    sources, targets = uniform((m, 1, 2)), uniform((1, n, 2)) ** 1.5
    masses = [mass / mass.sum() for mass in (0.1 + uniform(m), 0.1 + uniform(n))]
    return _arguments(np.square(sources - targets).sum(axis=2), *masses, alternate_ban(m, n), epsilon, gamma)


def bottleneck(epsilon, gamma, density, seed=0, m=60, n=20):
    """Few allowed pairs and log-normal masses, so that the marginals can rarely both be met."""
    rng = np.random.default_rng(seed)
    allowed = (rng.random((m, n)) < density) | (np.arange(m)[:, None] % n == np.arange(n))
    masses = [np.exp(1.5 * rng.normal(size=size)) for size in (m, n)]
    return _arguments(rng.random((m, n)), *masses, allowed, epsilon, gamma)


def band(n, half_width, epsilon, seed=0):
    """Time windows with both marginals exact. The cost is a tuple of the arguments of `jzot.Sparse`."""
    rng = np.random.default_rng(seed)
    rows, steps = np.divmod(np.arange(n * (2 * half_width + 1)), 2 * half_width + 1)
    columns = rows + steps - half_width
    rows, columns = (index[(columns >= 0) & (columns < n)] for index in (rows, columns))
    hidden = 0.1 + rng.random(len(rows))
    cost = rows, columns, rng.random(len(rows)), (n, n)
    return _arguments(cost, np.bincount(rows, hidden), np.bincount(columns, hidden), None, epsilon, np.inf)


def squared_distances(x, y):
    return (x**2).sum(axis=1)[:, None] + (y**2).sum(axis=1)[None] - 2 * x @ y.T


def gaussian(n, dimensions, relative_epsilon, seed=0):
    """Two samples of one Gaussian, with masses of 1. The plan nears a permutation, whose parts are weakly linked."""
    cost = squared_distances(*np.random.default_rng(seed).normal(size=(2, n, dimensions)))
    return _arguments(cost, np.ones(n), np.ones(n), None, relative_epsilon * cost.std(), np.inf)


def unmasked(m, n, epsilon):
    """Plain balanced transport, which is all that some peers can state."""
    return clouds(m, n, epsilon, np.inf) | {"allowed": np.ones((m, n), bool)}


def stored_band(m, n, epsilon):
    """`band` as a dense cost and a mask, for peers that have no sparse costs."""
    arguments = band(n, 2, epsilon)
    rows, columns, values, shape = arguments["cost"]
    cost, allowed = np.zeros(shape), np.zeros(shape, bool)
    cost[rows, columns], allowed[rows, columns] = values, True
    return arguments | {"cost": cost, "allowed": allowed}


def large(name, n, seed=0):
    """x, y, epsilon and gamma of two float32 clouds of n points, for the squared distance and masses of 1 / n."""
    rng = np.random.default_rng(seed)
    if name == "plane":
        x, y, share, gamma = rng.random((n, 2)), rng.random((n, 2)) ** 1.5, 2e-4, np.inf
    else:  # cells of twelve kinds in thirty dimensions, whose numbers change
        kinds, widths = 2 * rng.normal(size=(12, 30)), np.arange(1, 31) ** -0.5
        x = widths * (kinds[rng.integers(0, 12, n)] + rng.normal(size=(n, 30)))
        y = widths * (kinds[rng.choice(12, n, p=np.arange(1, 13) / 78)] + 0.5 + rng.normal(size=(n, 30)))
        share, gamma = 2e-3, 100.0
    mean_cost = x.var(axis=0).sum() + y.var(axis=0).sum() + np.square(x.mean(axis=0) - y.mean(axis=0)).sum()
    return np.float32(x), np.float32(y), float(share * mean_cost), gamma


# Each is (builder, m, n, epsilon), and then gamma unless it is infinite.
WORKLOADS = {
    "paper": (charging, 10_000, 10, 1.99, 1.005),
    "london": (charging, 2_500_000, 10, 1.99, 1.005),
    "firm": (charging, 100_000, 50, 0.01, 100.0),
    "square": (clouds, 2000, 2000, 1e-2, 1e2),
    "sharp": (clouds, 500, 500, 1e-3, 1e3),
    "razor": (clouds, 500, 500, 1e-4, 1e4),
    "balanced": (unmasked, 500, 500, 1e-3),
    "band": (stored_band, 500, 500, 0.1),
    "batch": (clouds, 32, 32, 0.02, 10.0),
    "shared": (clouds, 200, 200, 0.02, 10.0),
    "gradient": (clouds, 1000, 1000, 1e-2, 1e2),
    "batch-gradient": (clouds, 32, 32, 0.02, 10.0),
}
# The members of each `vmap`, and the arguments in which they differ.
BATCHES = dict.fromkeys(("batch", "batch-gradient"), (1024, ("cost", "source", "target")))
BATCHES["shared"] = 256, ("source", "target")


def build(name, shrink=1):
    """A workload, with sizes above 50 divided by `shrink`. In a batch, the arrays that differ have a leading axis."""
    builder, m, n, *weights = WORKLOADS[name]
    m, n = (max(size // shrink, min(size, 50)) for size in (m, n))
    if name not in BATCHES:
        return builder(m, n, *weights)
    count, differing = BATCHES[name]
    members = [builder(m, n, *weights, seed) for seed in range(max(2, count // shrink))]
    return members[0] | {key: np.stack([member[key] for member in members]) for key in differing}


def axes(arguments):
    """The `in_axes` of the cost, the masses and the mask, or None if the workload is one problem."""
    return (0 if arguments["cost"].ndim == 3 else None, 0, 0, None) if arguments["source"].ndim == 2 else None


def members(cost, source, target):
    """The cost and the masses of each problem in a batch."""
    return zip(np.broadcast_to(cost, (len(source), *cost.shape[-2:])), source, target, strict=True)


def _directions(points):
    return points / np.sqrt(np.square(points).sum(axis=-1, keepdims=True))


def _minibatch(rng):
    cost = squared_distances(rng.normal(size=(256, 64)), 0.5 + rng.normal(size=(256, 64)))
    return cost[None] / (0.05 * cost.std())


def _routing(rng):
    tokens, popularity = rng.normal(size=(1, 8192, 64)), rng.normal(size=64)
    return 2 * (tokens + popularity)


def _prototypes(rng):
    samples, prototypes = (_directions(rng.normal(size=(count, 128))) for count in (4096, 3000))
    return -20 * (samples @ prototypes.T)[None]


def _matching(rng):
    """300 of 512 keypoints have a partner. The last row and column are bins for the others."""
    left = _directions(rng.normal(size=(8, 512, 64)))
    right = left[:, rng.permutation(512)] + 0.08 * rng.normal(size=left.shape)
    right[:, 300:] = rng.normal(size=(8, 212, 64))
    return np.pad(-16 * left @ _directions(right).mT, [(0, 0), (0, 1), (0, 1)], constant_values=-6)


EVERYDAY = {
    "minibatch": _minibatch,
    "tiny": lambda rng: rng.normal(size=(65536, 4, 4)),
    "slots": lambda rng: 3 * rng.normal(size=(4096, 16, 16)),
    "routing": _routing,
    "prototypes": _prototypes,
    "matching": _matching,
}


def everyday(name, shrink=1):
    """What a training loop solves: a batch of costs and the two masses that they share, for epsilon 1 and gamma inf."""
    costs = EVERYDAY[name](np.random.default_rng(0))
    costs = costs[tuple(slice(-max(size // shrink, min(size, 16)), None) for size in costs.shape)]
    _, m, n = costs.shape
    source, target = np.ones(m), np.full(n, m / n)
    if name == "matching":
        source[-1] = target[-1] = m - 1
    return tuple(array.astype(np.float32) for array in (costs, source, target))
