"""The other solvers. Each maps a number of iterations to a plan, with no test of convergence to pay for."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import regot
import workloads
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.acceleration import Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn

MOMENTA = {
    "": {},
    **{f", momentum {value}": {"value": value} for value in (1.3, 1.6, 1.8, 1.95)},
    **{f", adaptive from {start}": {"start": start} for start in (30, 200)},
}
POT_METHODS = {
    "plain": "sinkhorn",
    "stabilised": "sinkhorn_stabilized",
    "translation-invariant": "sinkhorn_translation_invariant",
}


def _pull(gamma):
    return 1.0 if gamma == np.inf else gamma / (1 + gamma)


def _textbook(iterations, cost, source, target, allowed, epsilon, gamma):
    kernel = jnp.where(allowed, jnp.exp(-cost / epsilon), 0)

    def sweep(_, d2):
        return (target / ((source / (kernel @ d2)) @ kernel)) ** _pull(gamma)

    d2 = jax.lax.fori_loop(0, iterations, sweep, jnp.ones_like(target))
    return (source / (kernel @ d2))[:, None] * kernel * d2


def _ott_problem(cost, source, target, allowed, epsilon, gamma):
    geometry = Geometry(jnp.where(allowed, cost, jnp.inf), epsilon=epsilon)
    return LinearProblem(geometry, source, target, tau_b=_pull(gamma))


def _ott(options, iterations, **arguments):
    """OTT's own steps, in a loop whose length needs no new compilation. Only adaptive momentum reads the errors."""
    problem, solver = _ott_problem(**arguments), Sinkhorn(**options)

    def step(index, state):
        return solver.one_iteration(problem, state, index, (index < solver.momentum.start) & (index % 10 == 9))

    state = solver.init_state(problem, solver.initializer(problem, lse_mode=solver.lse_mode))
    state = jax.lax.fori_loop(0, iterations, step, state)
    transport = problem.geom.transport_from_potentials if solver.lse_mode else problem.geom.transport_from_scalings
    return transport(state.fu, state.gv)


def _pot(method, iterations, cost, source, target, allowed, epsilon, gamma):
    def one(cost, source, target):
        if gamma == np.inf:
            cost = np.where(allowed, cost, np.inf)
            return ot.sinkhorn(source, target, cost, epsilon, method, numItermax=iterations, stopThr=0, warn=False)
        options = {"method": method, "c": allowed, "numItermax": iterations, "stopThr": 0}
        return ot.sinkhorn_unbalanced(source, target, cost, epsilon, (np.inf, gamma * epsilon), **options)

    return one(cost, source, target) if source.ndim == 1 else [one(*x) for x in workloads.members(cost, source, target)]


def _normalised(solver, iterations, source, target, **others):
    """With exact rows, the plan scales with the sources and does not depend on the targets' total."""
    total = source.sum(axis=-1, keepdims=True)
    return solver(iterations, source=source / total, target=target / target.sum(), **others) * total


def _compiled(solver, arguments):
    weights = {name: arguments[name] for name in ("epsilon", "gamma")}

    def run(iterations, cost, source, target, allowed):
        return solver(iterations, cost=cost, source=source, target=target, allowed=allowed, **weights)

    axes = workloads.axes(arguments)
    run = jax.jit(jax.vmap(run, (None, *axes)) if axes else run)
    return lambda iterations: run(iterations, *(arguments[name] for name in ("cost", "source", "target", "allowed")))


def _scalings(name, solver, arguments):
    """The solver as it is and, where that is a different problem, with both masses normalised to 1."""
    yield name, solver
    if not np.allclose(arguments["source"].sum(axis=-1), 1):
        yield f"{name}, normalised", functools.partial(_normalised, solver)


def textbook_loops(on_device):
    return {name: _compiled(each, on_device) for name, each in _scalings("textbook", _textbook, on_device)}


def ott_options():
    for (mode, lse_mode), (name, momentum) in itertools.product((("kernel", False), ("log", True)), MOMENTA.items()):
        yield f"OTT {mode}{name}", {"lse_mode": lse_mode, "momentum": Momentum(**momentum)}


def ott_solvers(on_device):
    return {
        name: _compiled(each, on_device)
        for label, options in ott_options()
        for name, each in _scalings(label, functools.partial(_ott, options), on_device)
    }


def pot_solvers(arguments):
    arguments = arguments | {"allowed": arguments["allowed"].astype(float)}
    return {
        name: functools.partial(each, **arguments)
        for label, method in POT_METHODS.items()
        if arguments["gamma"] < np.inf or label != "translation-invariant"
        for name, each in _scalings(f"POT {label}", functools.partial(_pot, method), arguments)
    }


def regot_solvers(cost, source, target, allowed, epsilon, gamma):
    """RegOT's Newton methods, which take balanced problems with no mask."""
    if gamma < np.inf or not allowed.all():
        return {}
    cost = np.asfortranarray(cost)

    def run(method, iterations):
        return getattr(regot, f"sinkhorn_{method}")(cost, source, target, epsilon, tol=0, max_iter=iterations).plan

    return {f"RegOT {method}": functools.partial(run, method) for method in ("newton", "sparse_newton", "ssns", "splr")}


def ott_gradients(name, iterations, on_device, weights):
    """The gradient of `sum(plan * weights)` in the cost, in each of the ways that OTT offers."""
    options = dict(ott_options())[name] | dict.fromkeys(("min_iterations", "max_iterations"), -(-iterations // 10) * 10)

    def loss(cost, **implicit):
        def plan(*arrays):
            problem = _ott_problem(*arrays, on_device["epsilon"], on_device["gamma"])
            return Sinkhorn(**options, **implicit)(problem).matrix

        axes, others = workloads.axes(on_device), (on_device[key] for key in ("source", "target", "allowed"))
        return jnp.vdot((jax.vmap(plan, axes) if axes else plan)(cost, *others), weights)

    losses = {"implicit": loss, "unrolled": functools.partial(loss, implicit_diff=None)}
    return {
        f"{name}, {way}": functools.partial(jax.jit(jax.grad(each)), on_device["cost"]) for way, each in losses.items()
    }
