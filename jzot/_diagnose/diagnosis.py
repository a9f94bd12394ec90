"""Can the marginals be met under this mask? Answered exactly, on the host."""

import dataclasses

import jax
import numpy as np

from jzot._costs import allowed_pairs
from jzot._diagnose.flow import Network
from jzot._inputs import arrays
from jzot._inputs.faults import check_values
from jzot._pairwise import Pairwise
from jzot._problem import Problem, check_shapes
from jzot._tools.pytrees import concrete


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a few sentences.

    Attributes:
        feasible: Whether some plan meets the constraints.
        shortfall: The source mass that cannot be placed without exceeding a target, or its capacity.
        sources: The bottleneck: sources whose mass exceeds, by `shortfall`, the room at the targets they can reach.
        targets: Those targets.
        unfilled: The mass that targets must receive but cannot.
        forced_zero: A (k, 2) array of the allowed pairs that every feasible plan leaves empty.
    """

    feasible: bool
    shortfall: float
    sources: np.ndarray
    targets: np.ndarray
    unfilled: float
    forced_zero: np.ndarray
    _capped: bool

    def __repr__(self) -> str:
        if self.feasible:
            sentences = [
                "Feasible: "
                + ("the sources fit under the capacities." if self._capped else "both marginals can be met.")
            ]
        else:
            sentences = [
                "Infeasible: " + ("no plan fits the capacities." if self._capped else "no plan meets both marginals.")
            ]
        if self.shortfall:
            sentences.append(f"A source mass of {self.shortfall:.7g} cannot be placed.")
            reach = f"only {_some('target', self.targets)}, with too little room" if self.targets.size else "no target"
            sentences.append(f"The bottleneck is {_some('source', self.sources)}, which can reach {reach}.")
        if self.unfilled:
            sentences.append(f"A target mass of {self.unfilled:.7g} cannot be supplied.")
        if not self.feasible:
            sentences.append(
                "Allow more pairs, or " + ("raise the capacity." if self._capped else "use a finite gamma.")
            )
        if self.forced_zero.size:
            sentences.append(f"Every such plan leaves {_some('pair', self.forced_zero)} empty: forced to zero.")
        return " ".join(sentences)


def _some(noun: str, items: np.ndarray, most: int = 6) -> str:
    shown = ", ".join(str(tuple(item) if items.ndim > 1 else item) for item in items[:most].tolist())
    return f"{noun}{'s' * (len(items) > 1)} {shown}" + (f" and {len(items) - most} more" if len(items) > most else "")


def diagnose(problem: Problem) -> Diagnosis:
    """Whether both marginals can be met over the allowed pairs and, if not, which bottleneck prevents it.

    Given a `capacity`, the question is whether the sources fit under it, with the firm targets met. The weights play
    no other part. This runs a maximum flow on the host, so it needs concrete values, and a dense or sparse cost.

    >>> report = diagnose(Problem([[0, 0], [0, jnp.inf]], [1, 2], [1, 2], epsilon=1, gamma=1))
    >>> report.shortfall, report.sources.tolist(), report.targets.tolist()
    (1.0, [1], [0])
    """
    check_shapes(problem)
    if isinstance(problem.cost, Pairwise):
        raise TypeError("diagnose needs a list of the pairs, which a Pairwise cost lacks. Give a Sparse or dense cost.")
    if (values := concrete(problem)) is None:
        raise TypeError("diagnose runs on the host, so it needs concrete values. Call it outside jit and vmap.")
    with jax.ensure_compile_time_eval():
        check_values(values)
        rows, columns = allowed_pairs(values)
    supply, least, most = _bounds(values)
    network, noise = Network(supply, rows, columns, len(most)), arrays.rounding(values.source, values.target)

    flow = network.augment(np.zeros(len(rows)), np.minimum(least, most))
    unfilled = least.sum() - flow.sum()
    # No target's total falls from here on, so the flow ends within both bounds if any flow does.
    if (most > least).any():
        flow = network.augment(flow, most)
    shortfall, unfilled = (float(x) if x > noise * supply.sum() else 0.0 for x in (supply.sum() - flow.sum(), unfilled))
    feasible = not (shortfall or unfilled)
    none = np.zeros(0, int)
    sources, targets = network.bottleneck(flow, most, noise) if shortfall else (none, none)
    forced = network.forced_zero(flow, least, most, noise) if feasible else none
    forced_zero = np.stack([rows[forced], columns[forced]], axis=1)
    return Diagnosis(feasible, shortfall, sources, targets, unfilled, forced_zero, values.capacity is not None)


def _bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sources' masses, and the least and the most that each target may receive."""
    supply, target = np.asarray(problem.source, float), np.asarray(problem.target, float)
    if problem.capacity is None:
        return supply, target, target
    firm, capacity = np.asarray(problem.gamma) == np.inf, np.asarray(problem.capacity, float)
    return supply, np.where(firm, target, 0), np.where(firm | (target == 0), np.minimum(target, capacity), capacity)
