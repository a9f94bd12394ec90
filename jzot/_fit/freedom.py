"""The degrees of freedom that a problem's exact masses and totals take from the flows, as fixed effects would."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jzot._costs.listing import Listing
from jzot._costs.stored import stored_values
from jzot._fit.observations import members
from jzot._problem import Problem


def fixed_effects(problem: Problem, used: np.ndarray) -> int:
    """How many of its equalities over the `used` pairs do not follow from the others."""
    used = used.reshape(stored_values(problem.cost).shape)
    each = ((member, Listing.of(member)._replace(allowed=used[index])) for index, member in members(problem))
    return sum((_rank if member.totals else _of_masses)(member, pairs) for member, pairs in each)


def _exact_sides(problem: Problem) -> list[np.ndarray]:
    gammas = problem.source_gamma, problem.gamma
    return [np.broadcast_to(gamma, size) == np.inf for gamma, size in zip(gammas, problem.shape, strict=True)]


def _of_masses(problem: Problem, pairs: Listing) -> int:
    """The exact masses, less one for each connected component with no other kind, whose totals must agree."""
    (m, n), exact = problem.shape, np.concatenate(_exact_sides(problem))
    ends = pairs.pick(pairs.rows), m + pairs.pick(pairs.columns)
    graph = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(m + n, m + n))
    components, labels = connected_components(graph, directed=False)
    return exact.sum() - (components - len(np.unique(labels[~exact])))


def _rank(problem: Problem, pairs: Listing) -> int:
    """The equalities of one side, or of one total, share no pair. So the most numerous are eliminated at no cost."""
    sides = zip((pairs.rows, pairs.columns), _exact_sides(problem), strict=True)
    blocks = [pairs.incidence(pairs.pick(ends), 1.0, len(exact))[exact] for ends, exact in sides]
    for total in problem.totals or ():
        limited = total.floor is not None and total.capacity is not None
        exact = total.floor == total.capacity if limited else total.exactly is not None
        blocks.append(pairs.members(total)[np.broadcast_to(exact, total.count or 0)])
    lengths = [np.sqrt(block.multiply(block).sum(axis=1)) for block in blocks]
    blocks = [
        scipy.sparse.diags_array(1 / size[size > 0]) @ block[size > 0]
        for block, size in zip(blocks, lengths, strict=True)
    ]
    *others, largest = sorted(blocks, key=lambda block: block.shape[0])
    rest = scipy.sparse.vstack(others, format="csr")
    overlap = rest @ largest.T
    return largest.shape[0] + int(np.sum(np.linalg.eigvalsh((rest @ rest.T - overlap @ overlap.T).toarray()) > 1e-11))
