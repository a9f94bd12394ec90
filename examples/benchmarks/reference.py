"""The plan that every solver is checked against: Newton's method in NumPy, sharing no code with any of them."""

import numpy as np
from workloads import members


def reference_plan(cost, source, target, allowed, epsilon, gamma):
    if source.ndim == 2:
        return np.stack([reference_plan(*each, allowed, epsilon, gamma) for each in members(cost, source, target)])
    total, potential = source.sum(), np.zeros(len(target))
    cost, source, target = np.where(allowed, cost, np.inf), source / total, target / target.sum()
    for heat in 4.0 ** np.arange(max(0, int(-np.log(10 * epsilon) / np.log(4))), -1, -1):
        plan, log_d2 = _newton(-cost / (heat * epsilon), source, target, gamma / heat, potential / heat)
        potential = log_d2 * heat
    return total * plan


def _newton(log_kernel, source, target, gamma, log_d2):
    def evaluate(log_d2):
        plan = log_kernel + log_d2
        plan = np.exp(plan - plan.max(axis=1, keepdims=True))
        plan *= (source / plan.sum(axis=1))[:, None]
        demand = target * np.exp(-log_d2 / gamma)
        return plan, demand, plan.sum(axis=0) - demand

    plan, demand, excess = evaluate(log_d2)
    while abs(excess).sum() > 1e-11:
        hessian = np.diag(plan.sum(axis=0) + demand / gamma) - (plan.T / source) @ plan
        # With both marginals exact, a common shift of the potentials is free. This holds it still.
        step = np.linalg.solve(hessian + (gamma == np.inf) * np.outer(target, target), -excess)
        step *= min(1, 5 / abs(step).max())
        while np.linalg.norm((trial := evaluate(log_d2 + step))[2]) > np.linalg.norm(excess):
            step /= 2
        log_d2, (plan, demand, excess) = log_d2 + step, trial
    return plan, log_d2


def reference_gradient(plan, weights, source, epsilon, gamma, **_):
    """The gradient of `sum(plan * weights)` in the cost, by differentiating the optimality conditions."""
    if plan.ndim == 3:
        return np.stack([reference_gradient(*each, epsilon, gamma) for each in zip(plan, weights, source, strict=True)])

    def centred(values):
        return plan * (values - ((plan * values).sum(axis=1) / source)[:, None])

    hessian = np.diag(plan.sum(axis=0) * (1 + 1 / gamma)) - (plan.T / source) @ plan
    hessian += (gamma == np.inf) / len(hessian)
    return -centred(weights - np.linalg.solve(hessian, centred(weights).sum(axis=0))) / epsilon


def error(plan, reference):
    """The L1 distance over the total, for the worst member of a batch."""
    return (abs(np.asarray(plan) - reference).sum(axis=(-2, -1)) / abs(reference).sum(axis=(-2, -1))).max()
