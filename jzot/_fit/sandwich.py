"""Robust and clustered covariances: reading the groups, and adding up the scores within them."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jzot._arguments.matrices import listed_entries
from jzot._costs.stored import stored_values
from jzot._fit.model import Model
from jzot._fit.observations import read_pairs
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._sparse import Sparse
from jzot._tools.pytrees import altered


class Sandwich(NamedTuple):
    covariance: np.ndarray
    clusters: int | None  # the fewest clusters of any way
    blind: np.ndarray  # the parameters whose variance the residuals cannot show

    @classmethod
    def of(cls, influence: Any, features: Any, observed: Any, fitted: Any, ways: list[np.ndarray]) -> "Sandwich":
        """`influence` is how the estimates move with each flow. Each way has a group for each pair.

        Several ways are combined by inclusion and exclusion (Cameron, Gelbach and Miller, 2011).
        """
        scores, noise = (observed - fitted)[:, None] * influence, fitted[:, None] * influence**2
        features, lone = features[fitted > 0], np.arange(np.count_nonzero(fitted > 0))
        if not ways:
            return cls(scores.T @ scores, None, _lopsided(noise) | _confined(features, lone))
        ways = [np.unique(groups, return_inverse=True)[1] for groups in ways]
        if (count := min(int(groups.max(initial=-1)) + 1 for groups in ways)) < 2:
            raise ValueError(f"clusters must put the allowed pairs in at least 2 groups, not {count}.")
        covariance = np.zeros((scores.shape[1],) * 2)
        for size in range(1, len(ways) + 1):
            for chosen in itertools.combinations(ways, size):
                sums = _sums_within(functools.reduce(_intersection, chosen), scores)
                covariance -= (-1) ** size * sums.T @ sums
        blind = [covariance.diagonal() <= 0, *(_lopsided(_sums_within(groups, noise)) for groups in ways)]
        blind += [_confined(features, groups[fitted > 0]) for groups in ways]
        return cls(covariance * count / (count - 1), count, np.any(blind, axis=0))


def _lopsided(noise: np.ndarray) -> np.ndarray:
    """Whether each estimate's noise comes in effect from under two groups. The fit then hides most of it."""
    return np.einsum("gp,gp->p", noise, noise) > np.einsum("gp->p", noise) ** 2 / 2


def _confined(features: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Which parameters can move one group alone. The marginals spread its noise, which then need not be lopsided."""
    design = np.vstack([np.ones(len(groups)), features.T - features.T.mean(axis=1, keepdims=True)])
    norms = np.sqrt((gram := np.einsum("kp,lp->kl", design, design)).diagonal()).clip(1e-150)
    squares, directions = np.linalg.eigh(gram / np.outer(norms, norms))
    changes = (directions[:, squares > 1e-9] / np.sqrt(squares[squares > 1e-9])).T
    basis = np.einsum("lk,kp->lp", changes / norms, design)  # not `@`, whose idle threads slow the next solve
    changes, confined = changes[:, 1:], np.zeros(features.shape[1], bool)
    for group in np.flatnonzero(np.bincount(groups, np.einsum("kp,kp->p", basis, basis)) > 0.99):
        _, shares, combinations = np.linalg.svd(basis[:, groups == group].T, full_matrices=False)
        confined |= (abs(combinations[shares > 1 - 1e-6] @ changes) > 1e-3).any(axis=0)
    return confined


def _intersection(groups: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.unique(groups * (others.max() + 1) + others, return_inverse=True)[1]


def _sums_within(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(groups, column) for column in rows.T], axis=1)


def read_clusters(model: Model, problem: Problem, clusters: Any, used: np.ndarray) -> list[np.ndarray]:
    """The ids of all stored pairs, for each way. A pair that takes no part needs none, so a table may have holes."""
    ways = []
    for way in clusters if _has_several_ways(problem, clusters) else [clusters]:
        if entries := listed_entries(way):
            way = _renumbered(way, *entries)
        elif not hasattr(way, "todense"):
            way = _numbered(model.aligned("clusters", way, numeric=False))
        groups = np.asarray(read_pairs(problem, "clusters", way))
        _check_ids(groups, used.reshape(groups.shape))
        ways.append(groups.ravel())
    return ways


def _numbered(ids: Any) -> Any:
    """Names are told apart as they are written: "1" is not "01". A missing or empty one becomes NaN."""
    if np.asarray(ids).dtype.kind not in "OSTU":
        return ids
    ids, codes = np.array(ids, object), {"": np.nan}
    text = np.vectorize(lambda entry: isinstance(entry, str | bytes))(ids)
    names = np.where(np.isnan(np.asarray(arrays.numbers("clusters", np.where(text, 0, ids)))), "", ids)
    return np.reshape([codes.setdefault(name, len(codes)) for name in names.flat], ids.shape) if text.any() else ids


def _has_several_ways(problem: Problem, clusters: Any) -> bool:
    """A tuple may also be one table, row by row, or a table for each problem of a batch."""
    if not (isinstance(clusters, tuple) and clusters):
        return False
    shapes = stored_values(problem.cost).shape, problem.source.shape[:-1] + problem.shape
    stacked = sorted((len(clusters), *np.shape(clusters[0])))
    return hasattr(clusters[0], "todense") or (len(stacked) > 1 and stacked not in map(sorted, shapes))


def _check_ids(groups: np.ndarray, used: np.ndarray) -> None:
    if arrays.is_float(groups):
        groups, most = arrays.on_host(groups), 2 / float(jnp.finfo(groups.dtype).eps)
        whole = np.isfinite(groups) & (groups == np.floor(groups))
        arrays.refuse("clusters", groups, used & ~whole, "must hold integers")
        rule = f"must be integers, or floats below {most:.0f}, beyond which neighbouring ids merge"
        arrays.refuse("clusters", groups, used & (abs(groups) >= most), rule)


def _renumbered(matrix: Sparse, rows: np.ndarray, columns: np.ndarray, ids: np.ndarray) -> Sparse:
    """With small ids, which no float can merge. An absent pair has the id 0."""
    given = (ids != 0) & np.isfinite(ids)
    _check_ids(ids, given)
    places = np.arange(math.prod(ids.shape[:-1])).reshape(*ids.shape[:-1], 1) * matrix.shape[0] + rows
    keys = np.sort((places * matrix.shape[1] + columns)[given])
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        row, column = divmod(int(repeated[0]) % math.prod(matrix.shape), matrix.shape[1])
        raise ValueError(f"clusters lists the pair ({row}, {column}) twice. Keep one row of the table for each pair.")
    codes = 1 + np.unique(ids, return_inverse=True)[1].reshape(ids.shape)
    return altered(matrix, values=np.where(given, codes, 0).astype(np.int32))
