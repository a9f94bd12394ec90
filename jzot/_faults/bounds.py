"""The checks of a problem's totals and of its `pair_floor`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jzot._arguments.labels import describe, subscript
from jzot._arguments.membership import BOUNDS, group_name
from jzot._costs.listing import Listing, stored_size
from jzot._faults.survey import survey
from jzot._inputs.arrays import how_many, on_host, refuse, rounding
from jzot._inputs.sides import ARGUMENTS, Needs
from jzot._problem import Problem
from jzot._tools.pytrees import altered
from jzot._total import Total


def total_ranges(problem: Problem) -> Iterator[tuple[int, str, Any, str]]:
    """Each total's index, one of its arguments, which of its values are good, and what good means. For tracers too."""
    for index, total in enumerate(problem.totals or ()):
        yield index, "groups", total.groups < total.count, f"must be below its count of {total.count}"  # type: ignore[operator]
        if total.exactly is not None:
            yield index, "exactly", abs(total.exactly) < np.inf, "must be finite"
        if total.floor is not None:
            yield index, "floor", total.floor < np.inf, "must not be NaN or +inf"
        if total.capacity is not None:
            yield index, "capacity", total.capacity > -np.inf, "must not be NaN or -inf"
        if total.floor is not None and total.capacity is not None:
            yield index, "floor", total.floor <= total.capacity, "must not be above its capacity"


def check_totals(problem: Problem, init: Any = None) -> None:
    """Raise a ValueError for the first bad group or bound of a concrete problem, or bad potential to start from."""
    totals = tuple(_on_host(total) for total in problem.totals or ())
    for index, kind, good, rule in total_ranges(altered(problem, totals=totals)):
        if (bad := ~good).any():
            total, first = totals[index], np.unravel_index(bad.argmax(), bad.shape)
            value = np.broadcast_to(getattr(total, kind), bad.shape)[first]
            found = f"it is {value!s}" + (f" for group {group_name(total, first[0])}" if first else " for every group")
            if kind == "groups":
                found = f"it has the group {value}. If that is an id, give the bounds as a dict"
            raise ValueError(f"totals[{index}].{kind} {rule}, but {found}. {how_many(bad.sum())}")
    for index, potentials in enumerate(init or ()):
        refuse(f"init[1][{index}]", potentials, np.isnan(on_host(potentials)), "must not be NaN")


def check_pair_extras(problem: Problem, sides: tuple[Needs, Needs]) -> None:
    """Raise a ValueError for a bad weight or `pair_floor` on an allowed pair."""
    stored = stored_size(problem) is not None
    pairs = Listing.of(problem).among(*(side.mass != 0 for side in sides)) if stored else None

    def check(name: str, values: np.ndarray, rule: str, bad: np.ndarray, group: Any = None) -> None:
        if not bad.any() or (pairs is not None and not (bad := pairs.allowed & bad).any()):
            return
        first = np.unravel_index(bad.argmax(), bad.shape)
        where = "" if not values.ndim else f" at [{', '.join(map(str, first))}]"
        if pairs is not None and values.ndim:
            row, column = (np.broadcast_to(ends, bad.shape)[first] for ends in (pairs.rows, pairs.columns))
            where = f" on pair ({subscript(problem, source=row, target=column)})"
        where += "" if group is None else f", in group {group(first, bad.shape)}"
        raise ValueError(f"{name} {rule}, but it is {np.broadcast_to(values, bad.shape)[first]!s}{where}.")

    if problem.pair_floor is not None:
        floor = on_host(problem.pair_floor)
        check("pair_floor", floor, "must be finite and not negative", ~((floor >= 0) & (floor < np.inf)))
        if problem.pair_capacity is not None:
            capacity = on_host(problem.pair_capacity)
            check("pair_floor", floor, "must not be above pair_capacity", (floor > capacity) & (capacity > 0))
    for index, total in enumerate(problem.totals or ()):
        if total.weights is not None and not np.isfinite(weights := on_host(total.weights)).all():
            groups, weights = (each if pairs is None else pairs.laid(each) for each in (on_host(total.groups), weights))
            if pairs is None and groups.size > 1 and np.atleast_2d(groups).shape != np.atleast_2d(weights).shape:
                groups = groups.max()  # a line of weights across the groups reaches them all

            def group(first: tuple, shape: tuple, total: Total = total, groups: Any = groups) -> str:
                return group_name(total, np.broadcast_to(groups, shape)[first])

            check(f"totals[{index}].weights", weights, "must be finite", ~np.isfinite(weights) & (groups >= 0), group)


def check_floors_fit(problem: Problem, sides: tuple[Needs, Needs]) -> None:
    """Raise a ValueError if the floors on one source's or target's pairs add up to more than it can have."""
    slack = rounding(problem.source, problem.target)
    pairs = survey(problem, sides[0].mass != 0, sides[1].mass != 0)
    for axis, needs in enumerate(sides if problem.pair_floor is not None else ()):
        if (bad := (owed := pairs.owed(axis, on_host(problem.pair_floor))) * (1 - slack) > needs.most).any():
            first, (_, gamma, _, capacity) = int(bad.argmax()), ARGUMENTS[needs.side]
            exact = np.broadcast_to(needs.exact, bad.shape)[first]
            relief = f"make {gamma} finite" if exact else f"raise {capacity}"
            raise ValueError(
                f"{describe(problem, needs.side, first)} has {'an exact mass' if exact else 'a capacity'} of "
                f"{needs.most[first]:.7g}, but pair_floor adds up to {owed[first]:.7g} over its allowed pairs. "
                f"{how_many(bad.sum())} Lower pair_floor, or {relief}."
            )


def check_groups_reach(problem: Problem, sides: tuple[Needs, Needs]) -> None:
    """Raise a ValueError if one group's pairs cannot take its sum as far from 0 as a bound asks."""
    pairs, slack = survey(problem, sides[0].taking_part, sides[1].taking_part), rounding(problem.source, problem.target)
    for index, total in enumerate(map(_on_host, problem.totals or ())):
        weights = np.nan_to_num(np.ones(()) if total.weights is None else total.weights)
        for sign, kind, limit in ((1, "a floor", total.floor), (-1, "a capacity", total.capacity)):
            kind, bound = (kind, limit) if total.exactly is None else ("an exact sum", total.exactly)
            if bound is None or not (sign * bound > 0).any():
                continue
            gains = np.asarray(np.maximum(sign * weights, 0))
            reach = pairs.reach(total.groups, gains, total.count, (sides[0].most, sides[1].most))
            if (bad := reach < sign * bound * (1 - slack)).any():
                first = int(bad.argmax())
                cause = f"its allowed pairs can reach only {sign * reach[first] + 0:.7g}"
                if not (total.groups == first).any():
                    cause += ", since no pair is in it. Groups count from 0; for other ids, give the bounds as a dict"
                raise ValueError(
                    f"Group {group_name(total, first)} of totals[{index}] has {kind} of "
                    f"{np.broadcast_to(bound, bad.shape)[first]:.7g}, but {cause}. {how_many(bad.sum())} "
                    "Loosen that bound, or change the group's pairs, their weights or their limits."
                )


def _on_host(total: Total) -> Any:
    names = (name for name in ("groups", "weights", *BOUNDS) if getattr(total, name) is not None)
    return altered(total, **{name: on_host(getattr(total, name)) for name in names})
