"""The quadratic term, `weight * sum((A[i, k] - B[j, l]) ** 2 * T[i, j] * T[k, l])`.

It is `<T, H T> / 2` for a linear and symmetric H, so `H T` is its gradient. With p and q the sums of T,

    H T = weight * (half(A, B) + half(A', B')),    half(A, B) = (A**2 p)[i] + (B**2 q)[j] - 2 A T B'

Less cancels in that if each cost is centred on its own mean. If those differ by c, the term gains

    weight * (2 c (p' A p - q' B q) + c**2 mass**2)

Of this, what an exact side fixes is a constant. It is kept out of the rounds, where its rounding would swamp them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._costs.plans import look_up
from jzot._costs.within import Within, shifted
from jzot._gromov.support import Support, inner
from jzot._problem import Problem
from jzot._solver.dual.setup import sides_of
from jzot._tools.control import nan_if, ratio, when
from jzot._tools.pytrees import altered

_GAIN_OF_A_PRODUCT = 50  # how many of a matrix product's terms take as long as one that is gathered
_PAIRS_AT_ONCE = 16


def _precisely(function: Callable[..., Any]) -> Callable[..., Any]:
    """GPUs and TPUs otherwise multiply float32 with fewer bits."""

    def wrapped(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return wrapped


class Distortion(NamedTuple):
    support: Support
    costs: tuple[Within, Within]
    weight: Array  # NaN if it or a cost is bad, which `solve` then finds in its own cost
    centres: tuple[Array, Array]
    exact: tuple[Array, Array]  # whether each side is, wholly
    size: Array  # of the terms that cancel in H T
    symmetric: Array
    patterns: tuple[Array, Array]  # for each side, a few random vectors, half of whose size is smooth under its cost

    @classmethod
    @_precisely
    def of(cls, problem: Problem, costs: tuple[Within, Within], weight: Array) -> "Distortion":
        fixed, masses = lax.stop_gradient((costs, (problem.source, problem.target)))
        sides = [(cost, ratio(mass, mass.sum()).astype(weight.dtype)) for cost, mass in zip(fixed, masses, strict=True)]

        def means(centres: Any, power: int) -> Any:
            pairs = zip(sides, centres, strict=True)
            return tuple(inner(share, shifted(cost, centre, power) @ share) for (cost, share), centre in pairs)

        centres, exact = means((0, 0), 1), (sides_of(problem)[0].all_exact, sides_of(problem)[1].all_exact)
        probes = (_probe(shifted(cost, centres[seed]), share, seed) for seed, (cost, share) in enumerate(sides))
        (sources, first), (targets, second) = probes
        squares, apart = sum(means(centres, 2)), abs(centres[0] - centres[1])
        weight = weight * nan_if(~((weight >= 0) & jnp.isfinite(weight + squares + apart**2)), weight.dtype)
        linear = jnp.where(exact[0] & exact[1], 0, jnp.sqrt(squares)) + jnp.where(exact[0] | exact[1], 0, apart / 2)
        size = 4 * weight * (squares + apart * linear)
        return cls(Support.of(problem), costs, weight, centres, exact, size, first & second, (sources, targets))

    def gradient(self, plan: Array) -> Array:
        """H T, for half the work if both costs are symmetric. This has no derivative."""
        half = self._half(plan, False)
        return self.weight * (half + when(~self.symmetric, lambda _: self._half(plan, True), half))

    def differentiable_gradient(self, plan: Array) -> Array:
        return self.weight * (self._half(plan, False) + self._half(plan, True))

    @_precisely
    def constant(self, masses: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        """The part of the term that the exact masses fix, and its gradient in them."""
        matrices, masses = self._matrices(1, False), jax.tree.map(lambda mass: mass.astype(self.size.dtype), masses)
        owners = self.exact[0], self.exact[1] & ~self.exact[0]
        halves = (
            self._of_the_gap(each, masses, self.exact, owners) for each in (matrices, [each.T for each in matrices])
        )
        gradients = [self.weight * (one + other) for one, other in zip(*halves, strict=True)]
        return jnp.add(*map(inner, masses, gradients)) / 2, gradients

    def rounding(self, mass: Array, epsilon: Array) -> Array:
        """That of H T for a plan of this mass, in epsilons. No residual can be much less."""
        return (jnp.finfo(self.size.dtype).eps * self.size * mass / epsilon).astype(self.size.dtype)

    def noise(self) -> Array:
        """Of size 1, and with no symmetry. At rank one it would mix a ring's rotation and reflection evenly."""
        sources, targets = (list(patterns.T) for patterns in self.patterns)
        return self.support.outer(lambda u, v: sum(map(jnp.multiply, u, v)) / len(u) ** 0.5, sources, targets)

    @_precisely
    def _half(self, plan: Array, transposed: bool) -> Array:
        (source, target), sums = self._matrices(1, transposed), self.support.sums(plan)
        loose = ~self.exact[0], ~self.exact[1]
        linear = self._of_the_gap([source, target], sums, loose, (loose[0] & loose[1], False))
        squares = (
            matrix @ each + rest for matrix, each, rest in zip(self._matrices(2, transposed), sums, linear, strict=True)
        )
        cross = _cross(source, self.support.matrix(plan), target)
        return self.support.outer(jnp.add, *squares) - 2 * self.support.only(cross)

    def _matrices(self, power: int, transposed: bool) -> list[Any]:
        both = (shifted(cost, centre, power) for cost, centre in zip(self.costs, self.centres, strict=True))
        return [matrix.T if transposed else matrix for matrix in both]

    def _of_the_gap(self, matrices: list[Any], sums: Any, used: Any, owners: Any) -> list[Array]:
        """What the centres' difference adds to a half, along the sides that are `used`. An owner takes its square."""
        gap = self.centres[0] - self.centres[1]
        return [
            jnp.where(use, 2 * sign * gap * (matrix @ each), 0) + jnp.where(owns, gap**2 * each.sum(), 0)
            for matrix, each, use, owns, sign in zip(matrices, sums, used, owners, (1, -1), strict=True)
        ]


def _cross(source: Any, plan: Any, target: Any) -> Array:
    """`source @ plan @ target.T`, on the plan's pairs."""
    if isinstance(plan, Array):
        return source @ (target @ plan.T).T
    (m, n), count = plan.shape, len(plan.values)
    plan = altered(plan, rows=plan.rows.clip(0, m - 1), cols=plan.cols.clip(0, n - 1))  # padding may have any indices
    # Whoever stores neither cost is short of memory, so a dense plan must then be ten times as quick.
    reluctance = 1 if isinstance(source, Array) or isinstance(target, Array) else 10
    if _GAIN_OF_A_PRODUCT * count**2 > reluctance * m * n * (m + n):
        return _cross(source, plan.todense(), target)[plan.rows, plan.cols]

    def lines(matrix: Any, indices: Array) -> Array:
        """Some of its rows, as columns. XLA must not compute them anew for each pair that reads them."""
        others = jnp.arange(matrix.shape[1])
        rows = jax.vmap(lambda index: look_up(matrix, jnp.full_like(others, index), others, 0), out_axes=1)(indices)
        return lax.optimization_barrier(rows)

    @jax.checkpoint
    def at_pairs(pairs: Array) -> Array:
        return (lines(source, pairs[0]) * (plan @ lines(target, pairs[1]))).sum(axis=0)

    pairs = jnp.pad(jnp.stack([plan.rows, plan.cols]), [(0, 0), (0, -count % _PAIRS_AT_ONCE)])
    return lax.map(at_pairs, pairs.reshape(2, -1, _PAIRS_AT_ONCE).swapaxes(0, 1)).ravel()[:count]


def _probe(matrix: Any, share: Array, seed: int) -> tuple[Array, Array]:
    """A side's `patterns`, and whether its cost is symmetric to within rounding."""

    def standard(vectors: Array) -> Array:
        vectors = vectors - (share @ vectors)[None]
        return ratio(vectors, jnp.sqrt(share @ vectors**2)[None])

    rough = jnp.asarray(np.random.default_rng(seed).normal(size=(len(share), 3)), share.dtype)
    real = (share > 0)[:, None].astype(share.dtype)
    smooth, mirrored = (each @ (real * rough) * real for each in (matrix, matrix.T))
    symmetric = abs(smooth - mirrored).max() <= 64 * jnp.finfo(share.dtype).eps * (share @ abs(smooth)).max()
    return (rough + standard(smooth)) / math.sqrt(2), symmetric
