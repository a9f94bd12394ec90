"""The checks of a concrete problem. Only a pairwise cost makes them compile anything."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jzot._arguments.labels import describe, subscript
from jzot._costs.listing import Listing, stored_size
from jzot._faults.bounds import check_floors_fit, check_groups_reach, check_pair_extras, check_totals
from jzot._faults.survey import ComputedSurvey, StoredSurvey, survey
from jzot._inputs.arrays import how_many, is_scattered, on_host, refuse, rounding
from jzot._inputs.sides import ARGUMENTS, Needs, unequal_totals
from jzot._problem import Problem, is_joint
from jzot._tools.pytrees import altered

Survey = StoredSurvey | ComputedSurvey
Sides = tuple[Needs, Needs]

# Beyond this many entries, a look at the cost ahead of every solve would slow the healthy ones.
_MOST_ENTRIES_TO_LOOK_AT = 2**20
_NOT_PER_PAIR = ("epsilon", *ARGUMENTS["source"], *ARGUMENTS["target"])
_RULES_FOR_PAIRS = {
    "cost": "must not be NaN or -inf on an allowed pair",
    "prior": "must be finite and not negative",
    "pair_capacity": "must be 0 or more",
}


def ranges(problem: Problem, init: Array | np.ndarray | None) -> Iterator[tuple[str, Any, Any, str]]:
    """Each argument's name, its values, which of them are good, and what good means. This works on tracers too."""
    for name in ("source", "target", "source_floor", "floor"):
        if (values := getattr(problem, name)) is not None:
            yield name, values, (values >= 0) & (values < np.inf), "must be finite and not negative"
    yield "epsilon", problem.epsilon, (problem.epsilon > 0) & (problem.epsilon < np.inf), "must be finite and positive"
    for name in ("gamma", "source_gamma", "capacity", "source_capacity"):
        if (values := getattr(problem, name)) is not None:
            yield name, values, values >= 0, "must be 0 or more"
    for mass, _, floor, capacity in ARGUMENTS.values():
        if (least := getattr(problem, floor)) is not None and (most := getattr(problem, capacity)) is not None:
            yield floor, least, (least <= most) | (getattr(problem, mass) == 0), f"must not be above {capacity}"
    if init is not None:
        yield "init", init, init < np.inf, "must not be NaN or +inf"


def check_values(problem: Problem, init: Any = None) -> None:
    """Raise a ValueError for the first bad value of a concrete problem, if it has one."""
    sides = _sides(_in_range(problem, init))
    if stored_size(problem) is not None:
        _check_indices(problem, pairs := Listing.of(problem))
        _check_duplicates(problem, pairs)
    _check_pairs(problem, _survey(problem, sides))
    if is_joint(problem):
        check_pair_extras(problem, sides)


def check_feasible_masses(problem: Problem) -> None:
    """Raise a ValueError if a source or target alone rules out every plan, or balanced totals differ.

    The problem must have passed `check_values`.
    """
    sides, slack = _sides(problem), rounding(problem.source, problem.target)
    _check_reached(problem, sides, pairs := _survey(problem, sides))
    _check_balance(problem, sides)
    if _has_limits(problem):
        _check_own_limits(problem, sides)
        _check_room(problem, sides, pairs, slack)
    if is_joint(problem):
        check_floors_fit(problem, sides)
        check_groups_reach(problem, sides)


def check_plain_mistakes(problem: Problem, init: Any = None) -> None:
    """Those of the checks above that are cheap enough to run ahead of every solve of a concrete problem."""
    if jax.process_count() > 1 and any(map(is_scattered, jax.tree.leaves((problem, init)))):
        return  # other processes would have to send their parts
    sides = _sides(_in_range(problem, init))
    if (size := stored_size(problem)) is not None and size <= _MOST_ENTRIES_TO_LOOK_AT:
        _check_indices(problem, listing := Listing.of(problem))
        _check_pairs(problem, pairs := StoredSurvey(listing.among(sides[0].taking_part, sides[1].taking_part)))
        try:
            _check_reached(problem, sides, pairs)
        except ValueError:
            # A mistyped index may be why, but finding a duplicate takes a sort, which a healthy problem is spared.
            _check_duplicates(problem, listing)
            raise
        if is_joint(problem):
            check_pair_extras(problem, sides)
    # The solver adds in another order and precision, so a close call is left to it.
    _check_balance(problem, sides, margin=2)
    if _has_limits(problem):
        _check_own_limits(problem, sides)


def _all(mask: np.ndarray) -> bool:
    """`mask.all()`, at a fraction of its overhead on the small arrays that every solve brings."""
    return bool(np.count_nonzero(mask) == mask.size if mask.ndim else mask)


def _has_limits(problem: Problem) -> bool:
    """`capacity` by itself does not count: too little of it is a status, with a plan to look at, and not an error."""
    limits = problem.floor, problem.source_floor, problem.source_capacity, problem.pair_capacity
    return any(limit is not None for limit in limits)


def _sides(problem: Problem) -> Sides:
    return Needs.of(problem, "source"), Needs.of(problem, "target")


def _survey(problem: Problem, sides: Sides) -> Survey:
    return survey(problem, sides[0].taking_part, sides[1].taking_part)


def _in_range(problem: Problem, init: Any) -> Problem:
    """The problem with its masses, weights and limits on the host, if `ranges` finds no fault in them."""
    if is_joint(problem):
        init, of_totals = init or (None, None)
        check_totals(problem, of_totals)
    # NumPy compares scalars much faster than arrays of no dimension.
    arguments = {name: on_host(value)[()] for name in _NOT_PER_PAIR if (value := getattr(problem, name)) is not None}
    problem = altered(problem, **arguments)
    for name, values, good, rule in ranges(problem, None if init is None else on_host(init)):
        if not _all(good):
            side = "source" if name in ARGUMENTS["source"] else "target"
            refuse(name, values, ~good, rule, lambda index, side=side: subscript(problem, **{side: index[0]}))
    return problem


def _check_indices(problem: Problem, pairs: Listing) -> None:
    if pairs.allowed.ndim == 1:
        for name, index, size in zip(("rows", "cols"), (pairs.rows, pairs.columns), problem.shape, strict=True):
            outside = pairs.allowed & ((index < 0) | (index >= size))
            refuse(name, index, outside, f"is out of range: it must lie in 0 to {size - 1}")


def _check_duplicates(problem: Problem, pairs: Listing) -> None:
    if pairs.allowed.ndim == 1:
        keys = pairs.rows.astype(np.int64) * problem.shape[1] + pairs.columns
        ordered = np.sort(pairs.pick(keys))
        repeated = ordered[1:][np.diff(ordered) == 0]
        if repeated.size:
            first, second = np.flatnonzero(pairs.allowed & (keys == repeated[0]))[:2]
            pair = subscript(problem, source=pairs.rows[first], target=pairs.columns[first])
            raise ValueError(
                f"cost has a duplicate pair: ({pair}) is at positions {first} and {second}. "
                f"{how_many(repeated.size)} Keep one, or give the other a value of inf. If a long table repeats pairs, "
                "add up their rows or, if they are years or kinds, build one problem for each with jax.vmap."
            )


def _check_pairs(problem: Problem, pairs: Survey) -> None:
    if bad := pairs.bad_pairs():
        entry = f"{bad.name}[{subscript(problem, source=bad.row, target=bad.column)}]"
        count = f" {how_many(bad.number)}"
        if bad.name != "cost" and not getattr(problem, bad.name).ndim:
            entry, count = bad.name, ""
        advice = " To forbid a pair, give it a cost of +inf." if bad.name == "cost" else ""
        raise ValueError(f"{bad.name} {_RULES_FOR_PAIRS[bad.name]}, but {entry} is {bad.value!s}.{count}{advice}")


def _check_reached(problem: Problem, sides: Sides, pairs: Survey) -> None:
    for axis, needs in enumerate(sides):
        if not needs.is_bound or _all(reached := pairs.reached(axis)):
            continue
        if (bad := (needs.least > 0) & ~reached).any():
            index, other = int(bad.argmax()), sides[1 - axis].side
            raise ValueError(
                f"{_claim(problem, needs, index)} but no allowed {other} to match it. {how_many(bad.sum())} "
                f"Allow it a {other} of positive mass, set its mass to 0, or {_relief(needs, index)}."
            )


def _check_balance(problem: Problem, sides: Sides, margin: float = 1) -> None:
    if totals := unequal_totals(sides, margin * rounding(problem.source, problem.target)):
        supply, demand = totals
        digits = 7 if abs(supply - demand) > 1e-6 * supply else 12
        raise ValueError(
            f"Both marginals are exact, so their totals must agree, but source sums to {supply:.{digits}g} and "
            f"target to {demand:.{digits}g}. Rescale one of them, or make gamma finite."
        )


def _check_own_limits(problem: Problem, sides: Sides) -> None:
    slack = rounding(problem.source, problem.target)
    for needs in sides:
        _, gamma, floor, capacity = ARGUMENTS[needs.side]
        for relation, name, limit, outside in (
            ("below", floor, needs.floor, needs.mass < needs.floor * (1 - slack)),
            ("above", capacity, needs.capacity, needs.mass * (1 - slack) > needs.capacity),
        ):
            if (bad := needs.taking_part & needs.exact & outside).any():
                index = int(bad.argmax())
                raise ValueError(
                    f"{_claim(problem, needs, index)}, which is {relation} its {name} of "
                    f"{np.broadcast_to(limit, bad.shape)[index]:.7g}. {how_many(bad.sum())} "
                    f"Change either, or make {gamma} finite."
                )


def _check_room(problem: Problem, sides: Sides, pairs: Survey, slack: float) -> None:
    for axis, needs in enumerate(sides):
        if (least := needs.least).any():
            # No pair has to carry more than the need itself, which keeps the sums finite.
            room = pairs.room(axis, (sides[0].most, least) if axis else (least, sides[1].most))
            if (bad := room < least * (1 - slack)).any():
                index = int(bad.argmax())
                raise ValueError(
                    f"{_claim(problem, needs, index)}, but its allowed pairs can carry only {room[index]:.7g}. "
                    f"{how_many(bad.sum())} Allow it more pairs, raise the limits on those or on their "
                    f"{sides[1 - axis].side}s, or {_relief(needs, index)}."
                )


def _claim(problem: Problem, needs: Needs, index: int) -> str:
    kind = "an exact mass" if _is_exact(needs, index) else "a floor"
    return f"{describe(problem, needs.side, index)} has {kind} of {needs.least[index]:.7g}"


def _relief(needs: Needs, index: int) -> str:
    _, gamma, floor, _ = ARGUMENTS[needs.side]
    return f"make {gamma} finite" if _is_exact(needs, index) else f"lower {floor}"


def _is_exact(needs: Needs, index: int) -> bool:
    return bool(np.broadcast_to(needs.exact, needs.mass.shape)[index])
