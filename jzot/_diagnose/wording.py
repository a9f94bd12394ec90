"""A diagnosis in sentences."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jzot._diagnose.bottleneck import Bottleneck
from jzot._diagnose.conflict import Conflict

# From indices, given as `source=` and `target=`, to how a message writes them.
Subscript = Callable[..., str]
_MOST_NAMED = 6


class Question(NamedTuple):
    """What was asked of a problem, by its answers."""

    yes: str
    no: str


MARGINALS = Question("both marginals can be met", "no plan meets both marginals")
CAPACITIES = Question("the sources fit under the capacities", "no plan fits the capacities")
LIMITS = Question("some plan meets every exact mass and limit", "no plan meets every exact mass and limit")


def by_position(**indices: int) -> str:
    return ", ".join(map(str, indices.values()))


def explain(
    question: Question,
    unplaced: Bottleneck,
    unfilled: Bottleneck,
    forced_zero: np.ndarray,
    advice: list[str],
    subscript: Subscript,
) -> str:
    if not (unplaced.mass or unfilled.mass):
        sentences = [f"Feasible: {question.yes}."]
        if forced_zero.size:
            sentences.append(f"Every such plan leaves {_some('pair', forced_zero, subscript)} empty: forced to zero.")
        return " ".join(sentences)
    sentences = [f"Infeasible: {question.no}."]
    if unplaced.mass:
        sentences.append(f"A source mass of {unplaced.mass:.7g} cannot be placed.")
        sentences += _locate(unplaced, "source", subscript)
    if unfilled.mass:
        sentences.append(f"A target mass of {unfilled.mass:.7g} cannot be supplied.")
        sentences += _locate(unfilled, "target", subscript)
    if advice:
        sentences.append(f"{', or '.join(advice).capitalize()}.")
    return " ".join(sentences)


def explain_conflict(conflict: Conflict, group_names: Sequence[Callable[[int], str]], subscript: Subscript) -> str:
    parts = [
        f"{_some('group', groups, lambda group, name=name: name(group))} of totals[{index}]"
        for index, (groups, name) in enumerate(zip(conflict.groups, group_names, strict=True))
        if groups.size
    ]
    for limit, noun, items in (
        ("the pair_floor of ", "pair", conflict.floored_pairs),
        ("the pair_capacity of ", "pair", conflict.full_pairs),
        ("", "source", conflict.sources),
        ("", "target", conflict.targets),
    ):
        parts += [limit + _some(noun, items, subscript)] if items.size else []
    return (
        f"Infeasible: {LIMITS.no}. The nearest misses by {conflict.missed:.7g} in all. These limits conflict: "
        f"{'; '.join(parts)}. Loosen one of them, or allow more pairs."
    )


def _locate(bottleneck: Bottleneck, side: str, subscript: Subscript) -> list[str]:
    other, verb, lacking, order = {
        "source": ("target", "reach", "room", 1),
        "target": ("source", "draw on", "to give", -1),
    }[side]
    ways, sentences = [], []
    if bottleneck.full.size:
        ways.append(f"can {verb} only {_some(other, bottleneck.full, subscript)}, with too little {lacking}")
    if bottleneck.full_pairs.size:
        pairs = _some("full pair", bottleneck.full_pairs[:, ::order], subscript)
        ways.append(f"apart from the {pairs}" if ways else f"can use only the {pairs}")
    if bottleneck.needy.size:
        reach = ", ".join(ways) or f"can {verb} no {other}"
        sentences.append(f"The bottleneck is {_some(side, bottleneck.needy, subscript)}, which {reach}.")
    if bottleneck.hopeless.size:
        sentences.append(f"Even alone, {_some(side, bottleneck.hopeless, subscript)} would break a limit.")
    return sentences


def _some(noun: str, items: np.ndarray, subscript: Subscript) -> str:
    """The first few sources, targets or pairs."""
    shown = ", ".join(
        f"({subscript(source=item[0], target=item[1])})" if items.ndim > 1 else subscript(**{noun: item})
        for item in items[:_MOST_NAMED].tolist()
    )
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return f"{noun}{'s' * (len(items) > 1)} {shown}{more}"
