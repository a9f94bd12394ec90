"""The cost functions and points in the second release's pickles, which name them. So they never move or change."""

import jax
import jax.numpy as jnp
import numpy as np

import jzot

X, Y = np.sin(np.arange(40.0) ** 2).reshape(5, 8), np.cos(np.arange(32.0) ** 2).reshape(4, 8)
WEIGHTS = np.sin(np.arange(48.0) ** 3).reshape(8, 6) / 2
SOURCE, TARGET = (1 + np.arange(5.0)) / 15, (2 + np.arange(4.0)) / 14


def plain(x, y):
    return jnp.abs(x - y).max()


def literals(x, y):
    return 0.3 * jnp.abs(x - y).sum() ** 1.5 + 0.25 * x[0] * y[1]


def closure(x, y):
    return 0.5 * jzot.squared_distance(x @ WEIGHTS, y @ WEIGHTS)


def short_sum(x, y):
    return jnp.sum((x[:3] - 0.5 * y[:3]) ** 2)


def rectified(x, y):
    return jax.nn.relu(x - y).sum()


def stretched(weights, scale, x, y):
    return scale * jzot.squared_distance(x @ weights, y @ weights)


def within_classes(x, y):
    return jnp.where(x["class"] == y[1], jzot.squared_distance(x["point"], y[0]), jnp.inf)
