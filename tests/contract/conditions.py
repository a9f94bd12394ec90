"""What must hold of any solution, in NumPy and float64. Nothing here calls jzot."""

import types

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import stress
from contract.programs import ARGUMENTS, OF_A_TOTAL, folded
from support import inf

SIDES = ("source", "source_", 1), ("target", "", 0)


def in_full(arguments):
    """Every argument along all of its axes, with `allowed` true of just the pairs that can carry mass."""
    arguments, sizes = folded(arguments), dict(zip("mn", arguments["cost"].shape, strict=True))

    def spread(given, table):
        return {
            name: np.broadcast_to(given.get(name, absent), [sizes[axis] for axis in axes]).astype(float)
            for name, (axes, absent, _) in table.items()
        }

    full = spread(arguments, ARGUMENTS)
    rows, columns = ((full[side] > 0) & (full[f"{prefix}capacity"] > 0) for side, prefix, _ in SIDES)
    full["allowed"] = np.outer(rows, columns) & (full["cost"] != inf) & (full["pair_capacity"] != 0)
    full["cost"], full["totals"] = np.where(full["allowed"], full["cost"], 0), []
    full["pair_floor"], full["pair_capacity"] = (
        np.where(full["allowed"], full[x], 0) for x in ("pair_floor", "pair_capacity")
    )
    for total in arguments.get("totals", ()):
        groups, weights = spread(total, OF_A_TOTAL).values()
        groups = np.where(full["allowed"], groups, -1).astype(int)
        full["totals"].append(total | {"groups": groups, "weights": np.where(groups >= 0, weights, 0)})
    return full


def open_part(full, solution):
    """The problem and the solution without the sources and targets that have no pair."""
    kept = {"m": full["allowed"].any(1), "n": full["allowed"].any(0)}

    def part(array, axes):
        return np.asarray(array)[np.ix_(*(kept[axis] for axis in axes))]

    arguments = {name: part(full[name], axes) for name, (axes, *_) in ARGUMENTS.items()}
    arguments["totals"] = [total | {name: part(total[name], "mn") for name in OF_A_TOTAL} for total in full["totals"]]
    fields = {"plan": "mn", "source_potential": "m", "target_potential": "n"}
    fields = {name: part(getattr(solution, name), axes) for name, axes in fields.items()}
    return arguments, types.SimpleNamespace(**fields, total_potentials=solution.total_potentials)


def kkt_errors(full, solution):
    """As `stress.errors`. An exact mass or a floor that has no pair is missed whole."""
    for side, prefix, axis in SIDES:
        needs = (full[side] > 0) & ((full[f"{prefix}gamma"] == inf) | (full[f"{prefix}floor"] > 0))
        if (needs & ~full["allowed"].any(axis)).any():
            return 0, inf, 1
    return stress.errors(*open_part(full, solution)) if full["allowed"].any() else (0, 0, 0)


def group_sums(total, plan):
    return np.bincount(total["groups"].ravel() + 1, (total["weights"] * plan).ravel(), len(total["floor"]) + 1)[1:]


def objective(full, solution, residual):
    """The primal objective at the plan, and how far from the optimum such a residual can leave it."""
    plan, epsilon = np.asarray(solution.plan, float), full["epsilon"]
    terms, reach = [full["cost"] * plan, epsilon * scipy.special.xlogy(plan, plan), -epsilon * plan], 0
    for side, prefix, axis in SIDES:
        marginal, gamma = plan.sum(axis), full[f"{prefix}gamma"]
        flexible = (gamma < inf) & (full[side] > 0)
        terms.append(epsilon * gamma[flexible] * scipy.special.kl_div(marginal, full[side])[flexible])
        reach += abs(getattr(solution, f"{side}_potential")[marginal > 0]).max(initial=0) * plan.sum()
        # The penalty has a slope of its own where a limit holds a marginal away from its mass, and it curves.
        soft = flexible & (marginal > 0)
        logs = abs(np.log(marginal[soft] / full[side][soft])) + np.minimum(1, residual * plan.sum() / marginal[soft])
        reach += epsilon * (gamma[soft] * logs).max(initial=0) * plan.sum()
    for total, potential in zip(full["totals"], solution.total_potentials, strict=True):
        reach += 100 * abs(potential) @ group_sums(total | {"weights": abs(total["weights"])}, plan)
    return sum(term.sum() for term in terms), residual * (reach + sum(abs(term).sum() for term in terms))


def shortfall(full):
    """By a linear program, the share by which the exact masses, limits and totals must be missed. 0 if none need be."""
    rows, columns = pairs = np.nonzero(full["allowed"])
    units = np.minimum(full["source"][rows], full["target"][columns])  # so that a village counts beside a city
    sums, least, most = [], [], []

    def add(groups, weights, floor, capacity):
        entries = (weights * units)[groups >= 0], (groups[groups >= 0], np.flatnonzero(groups >= 0))
        sums.append(scipy.sparse.coo_array(entries, (len(floor), len(rows))))
        least.append(floor)
        most.append(capacity)

    for (side, prefix, _), index in zip(SIDES, pairs, strict=True):
        mass, exact = full[side], full[f"{prefix}gamma"] == inf
        add(
            index,
            1,
            np.maximum(mass * exact, full[f"{prefix}floor"] * (mass > 0)),
            np.minimum(np.where(exact, mass, inf), full[f"{prefix}capacity"]),
        )
    for total in full["totals"]:
        add(total["groups"][pairs], total["weights"][pairs], total["floor"], total["capacity"])
    sums = scipy.sparse.vstack(sums)
    matrix, bounds = scipy.sparse.vstack([-sums, sums]).tocsr(), np.concatenate([-np.concatenate(least), *most])
    matrix, bounds = matrix[bounds < inf], bounds[bounds < inf]
    sizes = np.where(bounds != 0, abs(bounds), abs(matrix).sum(1) + 1e-300)
    matrix = scipy.sparse.hstack([matrix / sizes[:, None], -np.ones((len(bounds), 1))])
    limits = np.r_[np.c_[full["pair_floor"][pairs], full["pair_capacity"][pairs]] / units[:, None], [[0, inf]]]
    result = scipy.optimize.linprog(np.arange(len(limits)) == len(rows), matrix, bounds / sizes, bounds=limits)
    assert result.success, result.message
    return result.fun
