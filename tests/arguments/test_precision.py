"""A cost that the dtype cannot hold is refused if that could change the plan, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from compiling import compilations
from support import by_anderson, inf

from jzot import Problem, Sparse, Status, Total, extend

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]

SMALL, ONES = np.random.default_rng(0).integers(0, 50, (8, 8)), np.ones(8, int)
ROWS, COLUMNS = np.indices((8, 8))
LARGE, BIG_M, BARRED = SMALL + 2**30, 10**9 + 7, (ROWS + COLUMNS) % 3 == 0
FREE = {"gamma": 0, "source_gamma": 0}


def matching(cost, source=ONES, target=ONES, **options):
    return Problem(cost, source, target, **{"epsilon": 1, "gamma": inf} | options)


def listed(cost):
    return Sparse(ROWS.ravel()[::-1], COLUMNS.ravel()[::-1], cost.ravel()[::-1], (8, 8))


def refused(dtype="float32"):
    return pytest.raises(ValueError, match=f"cost is too large for {dtype}.*Subtract a common offset")


def has_nan(problem):
    return any(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(problem.cost))


@pytest.mark.parametrize(
    "hold",
    [np.int32, np.uint32, np.int64, np.float64, jnp.array, np.ndarray.tolist, pd.DataFrame, scipy.sparse.csr_array],
)
def test_an_offset_that_swallows_the_costs_is_refused(hold):
    with refused():
        matching(hold(LARGE))
    with refused():
        matching(SMALL).replace(cost=hold(LARGE))


NEEDED = {
    "the first integers that float32 lacks": (SMALL + 2**24, {}),
    "rewards": (SMALL - 2**30, FREE | {"capacity": 1}),
    "one source": (SMALL + 2**30 * (ROWS == 3), {"gamma": 0}),
    "one target": (SMALL + 2**30 * (COLUMNS == 3), {}),
    "a firm target": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 1e12}),
    "a target with a floor": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 0, "floor": 0.5}),
    "an overflow": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 0, "capacity": 1}),
    "offsets on both sides": (SMALL + 10**8 * (ROWS + COLUMNS), {}),
    "beside a cheap source and target": (SMALL + 2**30 * (ROWS * COLUMNS > 0), {}),
    "three sources for two cheap targets": (SMALL + 2**30 * ((ROWS > 4) & (COLUMNS > 1)), {}),
    "beside a big M": (np.where(BARRED, 2**31 - 1, LARGE), {}),
    "beside masked fillers": (np.where(BARRED, 0, LARGE), {"allowed": ~BARRED}),
    "a total": (LARGE, FREE | {"totals": [Total(0, exactly=1)]}),
}
HARMLESS = {
    "a big M": (np.where(BARRED, BIG_M, SMALL), {}),
    "a big M that is used": (np.where(BARRED | (ROWS == 0), BIG_M, SMALL), {}),
    "a big M that is added": (SMALL + BIG_M * BARRED, {}),
    "on a target that is free": (SMALL + BIG_M * (COLUMNS == 3), {"gamma": 1, "capacity": 2}),
    "on all pairs of free sides": (SMALL + BIG_M, FREE),
    "on padding": (SMALL + BIG_M * (ROWS == 0), {"source": np.arange(8), "gamma": 1}),
    "on forbidden pairs": (SMALL - BIG_M * BARRED, {"prior": ~BARRED}),
    "beside a shortage of its own": (SMALL + BIG_M * BARRED, {"gamma": 0, "capacity": 0.5}),
    "wide": (SMALL * 40_000_001, {"epsilon": 1e5}),
    "held exactly": (SMALL * 128 + 2**30, {}),
}


@pytest.mark.parametrize("form", [lambda cost: cost, listed], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", [*NEEDED, *HARMLESS])
def test_only_the_pairs_that_a_plan_needs_count(case, form):
    cost, options = (NEEDED | HARMLESS)[case]
    options = {name: listed(x) if form is listed and np.ndim(x) == 2 else x for name, x in options.items()}
    for given in (form(cost), form(np.where(cost == cost[7, 7], inf, cost))):
        if case in NEEDED:
            with refused():
                matching(given, **options)
        else:
            with compilations() as seen:
                matching(given, **options)
            assert not seen


@pytest.mark.parametrize("form", [lambda cost: cost, listed], ids=["dense", "sparse"])
def test_traced_integers_that_are_not_held_become_nan(form):
    build = jax.jit(lambda cost, epsilon: matching(form(cost), epsilon=epsilon))
    with jax.numpy_dtype_promotion("strict"):
        for case, (cost, options) in (NEEDED | HARMLESS).items():
            if options.keys() <= {"epsilon"}:
                assert has_nan(build(cost, float(options.get("epsilon", 1)))) == (case in NEEDED), case


def test_replace_judges_anew():
    for form in (np.asarray, np.float64, listed):
        blunt = matching(form(LARGE), epsilon=1e4).replace(gamma=1)
        with refused():
            blunt.replace(epsilon=1)
        blunt.replace(cost=np.float32(LARGE)).replace(epsilon=1)
    with refused():
        matching(SMALL + BIG_M * BARRED).replace(allowed=BARRED)
    with refused():
        jax.grad(lambda epsilon: matching(LARGE, epsilon=epsilon).epsilon)(1.0)

    @jax.jit
    def build(epsilon):
        sharp = matching(1e6 + SMALL / 50, epsilon=epsilon).replace(gamma=2)
        return sharp, sharp.replace(epsilon=10)

    assert list(map(has_nan, build(0.01))) == [True, False]


def test_floats_are_judged_beside_epsilon():
    cost = SMALL / 50 + 1e5 * ROWS
    matching(cost, epsilon=1)
    with refused():
        matching(cost, epsilon=0.01)


def test_integers_beyond_float64():
    nanoseconds = SMALL + 1_700_000_000_123_456_789
    with refused():
        matching(nanoseconds)
    with jax.enable_x64(True):
        matching(LARGE)
        for cost in (nanoseconds, listed(nanoseconds)):
            with refused("float64"):
                matching(cost)
        with refused():
            matching(LARGE, np.float32(ONES))
    rows = [[inf] * 8, *nanoseconds[1:].tolist()]
    for cost in (rows, pd.DataFrame(nanoseconds).astype("Int64"), pd.DataFrame(nanoseconds).astype({0: float})):
        with pytest.raises(ValueError, match="float64 would merge"):
            matching(cost)


@pytest.mark.parametrize("cost", [SMALL, SMALL / 7, np.where(BARRED, inf, SMALL / 7), np.where(BARRED, BIG_M, SMALL)])
def test_an_ordinary_cost_adds_nothing_to_a_program(cost):
    def steps(cost):
        return len(jax.make_jaxpr(lambda epsilon: matching(cost, epsilon=epsilon))(1.0).eqns)

    assert steps(cost) == steps(np.float32(cost)) < steps(LARGE)


def test_the_optimum_or_invalid_input():
    cost = SMALL + BIG_M * BARRED
    solutions = jax.jit(jax.vmap(lambda cost: by_anderson(matching(cost))))(np.stack([cost, LARGE]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert solutions.plan[0].argmax(axis=1).tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()
    with refused():
        extend(matching(cost), jax.tree.map(lambda leaf: leaf[0], solutions), LARGE[:1])
