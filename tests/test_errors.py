"""Bad input is named when its values are known, and gets a status when they are not."""

import jax
import numpy as np
import pytest
from support import BASE, BASE_PLAN, METHODS, SWAP, base, close, inf, nan, small, stack

import jzot
from jzot import Status, solve


def with_entry(name, index, value):
    array = np.array(BASE.get(name, np.ones((3, 3))))
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": np.ones(3)}, r"cost has shape \(3,\)"),
        ({"cost": np.ones((2, 3, 3))}, r"cost has shape \(2, 3, 3\).*vmap"),
        ({"cost": np.ones((0, 3)), "source": []}, r"cost has shape \(0, 3\)"),
        ({"cost": [[1, 2], [3]]}, "cost must be a rectangular array"),
        ({"source": np.ones(4)}, r"source has shape \(4,\), but cost has shape \(3, 3\)"),
        ({"target": np.ones((3, 1))}, r"target has shape \(3, 1\)"),
        ({"epsilon": np.ones(3)}, r"epsilon has shape \(3,\).*scalar"),
        ({"gamma": np.ones(2)}, r"gamma has shape \(2,\).*\(3,\)"),
        ({"source_gamma": np.ones(2)}, r"source_gamma has shape \(2,\).*\(3,\)"),
        ({"capacity": np.ones(4)}, r"capacity has shape \(4,\)"),
        ({"allowed": np.ones((3, 2), bool)}, r"allowed has shape \(3, 2\).*\(3, 3\)"),
        ({"allowed": [1, 0.5, 1]}, r"allowed\[1\] is 0.5"),
        ({"prior": np.ones((1, 3, 3))}, r"prior has shape \(1, 3, 3\)"),
    ],
)
def test_wrong_shapes_raise_while_tracing(changes, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: solve(base(**changes)))


@pytest.mark.parametrize(
    "changes", [{"cost": BASE["cost"] + 0j}, {"epsilon": None}, {"gamma": "inf"}, {"cost": np.ma.array(BASE["cost"])}]
)
def test_wrong_types(changes):
    with pytest.raises(TypeError, match=next(iter(changes))):
        base(**changes)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "newton"},
        {"autodiff": "unrolled"},
        {"tol": -1},
        {"tol": nan},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"init": np.zeros(2)},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_wrong_options(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        jax.eval_shape(lambda: solve(base(), **option))


FULL = {"prior": np.ones((3, 3)), "capacity": np.full(3, inf)}
FAULTS = [
    (with_entry("cost", (1, 2), nan), r"cost\[1, 2\] is nan", Status.INVALID_INPUT),
    (with_entry("cost", (2, 1), -inf), r"cost\[2, 1\] is -inf", Status.INVALID_INPUT),
    (with_entry("source", 1, -0.5), r"source\[1\] is -0.5", Status.INVALID_INPUT),
    (with_entry("source", 2, inf), r"source\[2\] is inf", Status.INVALID_INPUT),
    (with_entry("target", 0, nan), r"target\[0\] is nan", Status.INVALID_INPUT),
    (with_entry("prior", (1, 0), -1), r"prior\[1, 0\] is -1", Status.INVALID_INPUT),
    (with_entry("prior", (1, 1), inf), r"prior\[1, 1\] is inf", Status.INVALID_INPUT),
    ({"epsilon": 0}, "epsilon is 0", Status.INVALID_INPUT),
    ({"epsilon": inf}, "epsilon is inf", Status.INVALID_INPUT),
    ({"gamma": -1}, "gamma is -1", Status.INVALID_INPUT),
    ({"gamma": nan}, "gamma is nan", Status.INVALID_INPUT),
    ({"source_gamma": -2}, "source_gamma is -2", Status.INVALID_INPUT),
    ({"capacity": [1, -1, 1]}, r"capacity\[1\] is -1", Status.INVALID_INPUT),
    (with_entry("cost", 1, inf), "source 1 .* no allowed target", Status.INFEASIBLE),
    ({"target": [0, 0, 1]}, "source 0 .* no allowed target", Status.INFEASIBLE),
    ({"gamma": inf} | with_entry("cost", np.s_[:, 0], inf), "target 0 .* no allowed source", Status.INFEASIBLE),
    ({"gamma": inf, "target": [0.4, 0.4, 0.25]}, "source sums to 1 and target to 1.05", Status.INFEASIBLE),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("changes", "message", "status"), FAULTS)
def test_bad_values_are_named(changes, message, status, method):
    with pytest.raises(ValueError, match=message):
        solve(base(**FULL | changes), method=method)


def test_bad_values_spoil_only_their_own_member_and_at_once():
    batch = stack([base(**FULL)] + [base(**FULL | changes) for changes, _, _ in FAULTS])
    assert "callback" not in jax.jit(jax.vmap(solve)).lower(batch).as_text()
    solution = jax.vmap(solve)(batch)
    assert solution.status.tolist() == [Status.CONVERGED] + [status for _, _, status in FAULTS]
    close(solution.plan[0], BASE_PLAN)
    assert not solution.converged[1:].any() and not solution.iterations[1:].any()
    assert all(np.isnan(leaf[1:]).all() for leaf in jax.tree.leaves(solution) if leaf.dtype == float)


def test_a_source_with_nowhere_to_go():
    problem = small([[0, 1], [inf, inf]], [0.5, 0.5], [0.5, 0.5])
    with pytest.raises(ValueError, match="source 1"):
        solve(problem)
    assert jax.jit(solve)(problem).status == Status.INFEASIBLE
    close(solve(problem.replace(source_gamma=1)).plan[1], 0, 0)


def test_unequal_totals():
    with pytest.raises(ValueError, match=r"50.*51"):
        solve(small(SWAP, [30, 20], [26, 25], gamma=inf))


def test_bad_values_are_named_under_an_eager_gradient():
    with pytest.raises(ValueError, match=r"cost\[1, 2\] is nan"):
        jax.grad(lambda cost: solve(base(cost=cost)).objective)(with_entry("cost", (1, 2), nan)["cost"])


def test_a_bad_warm_start():
    with pytest.raises(ValueError, match=r"init\[1\] is nan"):
        solve(base(), init=[0, nan, 0])


def test_an_objective_beyond_the_dtype_is_no_success(float32):
    with pytest.warns(jzot.ConvergenceWarning, match="STALLED"):
        assert not solve(base(cost=BASE["cost"] + 1e30, source=BASE["source"] * 1e30)).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_loop_ends_on_extreme_input_and_success_means_finite(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    extremes = np.array([0, limits.tiny, 1e-20, 1, 1, 1, 1e20, limits.max], dtype)
    for _ in range(300):
        cost = rng.choice(np.r_[extremes, -extremes, inf], (3, 3)).astype(dtype)
        gamma, source_gamma = rng.choice(np.r_[extremes, [inf] * 4], 2)
        masses = rng.choice(extremes, (2, 3))
        problem = small(cost, *masses, epsilon=rng.choice(extremes), gamma=gamma, source_gamma=source_gamma)
        solution = jax.jit(solve)(problem, max_iter=500)
        assert solution.iterations <= 500
        assert not solution.converged or (np.isfinite(solution.plan).all() and np.isfinite(solution.objective))


def test_every_status_gives_advice():
    assert len({status.message for status in Status}) == 5
