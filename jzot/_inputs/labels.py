"""How a message names a source or a target."""

from jzot._problem import Problem


def subscript(problem: Problem, **indices: int) -> str:
    """What stands between brackets for these entries, as in `subscript(problem, source=0, target=2)`."""
    return ", ".join(str(index) for index in indices.values())


def describe(problem: Problem, side: str, index: int) -> str:
    """A source or target as a message names it."""
    return f"{side} {subscript(problem, **{side: index})}"
