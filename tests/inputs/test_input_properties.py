"""However a problem is held and ordered, it reads the same. Nothing here is solved."""

import hypothesis
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from seeded import seeded
from support import inf

from jzot import Problem, Total

M, N = 4, 3
MATRICES = arrays(float, (M, N), elements=st.sampled_from([0, 0.5, 1, 2, 7]))
LABELS = st.one_of(
    st.lists(kind, min_size=M + N, max_size=M + N, unique=True)
    for kind in (st.integers(10, 2**62), st.text("abé1", min_size=1, max_size=3), st.dates().map(str))
)
ORDERS = st.tuples(st.permutations(range(M)), st.permutations(range(N)))


@seeded
@hypothesis.given(MATRICES, MATRICES, LABELS, ORDERS, st.booleans(), st.sampled_from([lambda x: x, xr.DataArray]))
def test_labelled_arguments_may_come_in_any_order(cost, prior, labels, order, transposed, hold):
    sources, targets = pd.Index(labels[:M], name="from"), pd.Index(labels[M:], name="to")
    table = pd.DataFrame(prior, sources, targets).iloc[order]
    masses = hold(table.sum(axis=1)), hold(table.sum(axis=0))
    table = hold(table.T if transposed else table)
    totals = [Total(0, weights=table, floor=0)]
    problem = Problem(pd.DataFrame(cost, sources, targets), *masses, epsilon=1, gamma=1, prior=table, totals=totals)
    found = problem.cost, problem.prior, problem.totals[0].weights, problem.source, problem.target
    np.testing.assert_equal([*map(np.asarray, found)], [cost, prior, prior, prior.sum(1), prior.sum(0)])


@seeded
@hypothesis.given(MATRICES, MATRICES, arrays(bool, (M, N)), *[st.sampled_from(["coo", "csr", "csc"])] * 2)
def test_a_sparse_prior_follows_the_pairs_of_a_sparse_cost(cost, prior, stored, layout, priors_layout):
    listed = scipy.sparse.coo_array((cost[stored], np.nonzero(stored)), (M, N)).asformat(layout)
    weights = scipy.sparse.coo_array(prior).asformat(priors_layout)
    problem = Problem(listed, np.ones(M), np.ones(N), epsilon=1, gamma=1, prior=weights)
    found = np.full((2, M, N), inf)
    found[:, problem.cost.rows, problem.cost.cols] = problem.cost.values, problem.prior
    np.testing.assert_equal(found, np.where(stored, [cost, prior], inf))


@seeded
@hypothesis.given(st.lists(st.sampled_from(["b", "a", "c", None]), min_size=1), st.permutations("abc"))
def test_each_name_gets_its_own_bound(names, order):
    bounds = {name: float(ord(name)) for name in order}
    hypothesis.assume(any(names))
    total = Total(names, capacity=bounds)
    assert [np.append(total.capacity, 0)[group] for group in total.groups.tolist()] == [bounds.get(x, 0) for x in names]
