"""Can the exact masses and the limits be met under this mask? Answered exactly, on the host."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jzot._arguments.labels import subscript
from jzot._arguments.membership import group_name
from jzot._costs.listing import Listing
from jzot._diagnose import wording
from jzot._diagnose.bottleneck import NO_PAIRS, NOBODY, Bottleneck, flow_or_bottlenecks
from jzot._diagnose.conflict import Conflict, LinearProgram
from jzot._diagnose.flow import Bounds, Network
from jzot._diagnose.remedies import remedies
from jzot._faults.checks import check_values
from jzot._inputs import arrays
from jzot._inputs.sides import ARGUMENTS, Needs, unequal_totals
from jzot._problem import Problem, check_shapes, is_joint
from jzot._tools.pytrees import concrete


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a few sentences, which use the problem's labels.

    Attributes:
        feasible: Whether some plan meets the constraints.
        shortfall: The mass that sources must ship but cannot.
        sources: The bottleneck: sources that must ship `shortfall` more than `targets` and `full_pairs` can take.
        targets: The full targets that those sources can reach.
        full_pairs: A (k, 2) array of their pairs to other targets, all of which are at their `pair_capacity`.
        unfilled: The mass that targets must receive but cannot. If this is the only fault under limits beyond
            `capacity`, the bottleneck is the reverse: `targets` need more than `sources` and `full_pairs` can give.
        forced_zero: A (k, 2) array of the allowed pairs that every feasible plan leaves empty.
        missed: If only totals or a `pair_floor` stand in the way, by how much the nearest plan misses them, each in
            its own unit and all added up. Then `sources`, `targets` and `full_pairs` are those whose limits are part
            of the conflict, and so are these:
        groups: For each `Total`, an array of its groups.
        floored_pairs: A (k, 2) array of pairs that are at their `pair_floor`.
    """

    feasible: bool
    shortfall: float
    sources: np.ndarray
    targets: np.ndarray
    full_pairs: np.ndarray
    unfilled: float
    forced_zero: np.ndarray
    _text: str
    missed: float = 0.0
    groups: tuple[np.ndarray, ...] = ()
    floored_pairs: np.ndarray = dataclasses.field(default_factory=NO_PAIRS.copy)

    def __repr__(self) -> str:
        return self._text

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"floored_pairs": NO_PAIRS} | state)
        if "_capped" in state:  # pickled by version 0.1
            capped = vars(self).pop("_capped")
            question = wording.CAPACITIES if capped else wording.MARGINALS
            advice = ["allow more pairs", "raise the capacity" if capped else "use a finite gamma"]
            faults = Bottleneck(self.shortfall, self.sources, self.targets), Bottleneck(self.unfilled)
            text = wording.explain(question, *faults, self.forced_zero, advice, wording.by_position)
            vars(self).update(full_pairs=NO_PAIRS, _text=text)


def diagnose(problem: Problem) -> Diagnosis:
    """Whether any plan meets the hard constraints over the allowed pairs and, if not, which bottleneck prevents it.

    The question depends on the problem's limits:

    - None: can both marginals be met, whatever the weights?
    - Only `capacity`: do the sources' whole masses fit under it, with the firm targets met?
    - Any other limit, or a `source_gamma` for each source: can `solve` find a plan? A mass is then exact only where
      its gamma is infinite, and every floor and capacity must hold.

    This runs a maximum flow on the host and, for totals or a `pair_floor`, a linear program. So it needs concrete
    values, and a dense or sparse cost. The plan or the proof is checked against each limit, to the rounding of that
    limit's own size. If a total's weights span so many decades that neither is found, it raises a `ValueError`.

    >>> report = diagnose(Problem([[0, 0], [0, jnp.inf]], [1, 2], [1, 2], epsilon=1, gamma=1))
    >>> report.shortfall, report.sources.tolist(), report.targets.tolist()
    (1.0, [1], [0])
    """
    check_shapes(problem)
    if (values := concrete(problem)) is None:
        raise TypeError("diagnose runs on the host, so it needs concrete values. Call it outside jit and vmap.")
    pairs, (question, sides) = Listing.of(values), _question(values)
    with jax.ensure_compile_time_eval():
        check_values(values)
    network = _network(values, pairs, sides)
    flow, unplaced, unfilled = flow_or_bottlenecks(network)
    advice = _advice(values, sides, unplaced, unfilled)
    if question is not wording.LIMITS:
        unfilled = Bottleneck(unfilled.mass)

    feasible = not (unplaced.mass or unfilled.mass)
    judge: Network | LinearProgram = network
    if feasible and is_joint(values):
        flow, conflict = (judge := LinearProgram(values, pairs, network)).nearest(flow)
        if conflict.missed:
            return _of_conflict(problem, conflict)
    forced_zero = np.c_[network.rows, network.columns][judge.forced_zero(flow)] if feasible else NO_PAIRS
    shown, order = (unplaced, 1) if unplaced.mass else (unfilled, -1)
    sources, targets = (np.union1d(shown.needy, shown.hopeless), shown.full)[::order]
    text = wording.explain(question, unplaced, unfilled, forced_zero, advice, functools.partial(subscript, problem))
    full_pairs = shown.full_pairs[:, ::order]
    fields = feasible, unplaced.mass, sources, targets, full_pairs, unfilled.mass, forced_zero, text
    return Diagnosis(*fields, groups=tuple(NOBODY for _ in problem.totals or ()))


def _of_conflict(problem: Problem, conflict: Conflict) -> Diagnosis:
    names = [functools.partial(group_name, total) for total in problem.totals or ()]
    text = wording.explain_conflict(conflict, names, functools.partial(subscript, problem))
    return Diagnosis(False, shortfall=0.0, unfilled=0.0, forced_zero=NO_PAIRS, _text=text, **conflict._asdict())


def forced_to_zero(problem: Problem, pairs: Listing, guess: np.ndarray) -> np.ndarray:
    """A mask of the allowed `pairs` that `solve` must leave empty. A `guess` that is feasible spares the search."""
    network = _network(problem, pairs, (Needs.of(problem, "source"), Needs.of(problem, "target")))
    judge = LinearProgram(problem, pairs, network) if is_joint(problem) else network
    if judge.permits(guess):
        return judge.forced_zero(guess)
    flow, unplaced, unfilled = flow_or_bottlenecks(network)
    if isinstance(judge, LinearProgram) and not (unplaced.mass or unfilled.mass):
        flow = judge.nearest(flow)[0]
    return judge.forced_zero(flow) if judge.permits(flow) else np.zeros(len(flow), bool)


def _network(problem: Problem, pairs: Listing, sides: tuple[Needs, Needs]) -> Network:
    capacity = pairs.pick(np.inf if pairs.pair_capacity is None else pairs.pair_capacity).astype(float)
    ends, noise = (pairs.pick(pairs.rows), pairs.pick(pairs.columns)), arrays.rounding(problem.source, problem.target)
    return Network(_bounds(sides[0]), _bounds(sides[1]), *ends, capacity, noise)


def _question(problem: Problem) -> tuple[wording.Question, tuple[Needs, Needs]]:
    """What `diagnose` asks of this problem, and what the two sides need for it."""
    sources, targets = Needs.of(problem, "source"), Needs.of(problem, "target")
    limits = problem.floor, problem.source_floor, problem.source_capacity, problem.pair_capacity
    if problem.source_gamma.ndim or is_joint(problem) or any(limit is not None for limit in limits):
        return wording.LIMITS, (sources, targets)
    exact = np.array(True)
    if problem.capacity is not None:
        return wording.CAPACITIES, (sources._replace(exact=exact), targets)
    return wording.MARGINALS, (sources._replace(exact=exact), targets._replace(exact=exact))


def _bounds(needs: Needs) -> Bounds:
    """Floors and capacities hold for exact masses too, so the least may be above the most."""
    least = np.maximum(needs.least, np.where(needs.taking_part, needs.floor, 0))
    return Bounds(least.astype(float), np.minimum(needs.most, needs.capacity).astype(float))


def _advice(problem: Problem, sides: tuple[Needs, Needs], unplaced: Bottleneck, unfilled: Bottleneck) -> list[str]:
    options = *remedies(unplaced, *sides).items(), *remedies(unfilled, *sides[::-1]).items()
    # The question may count masses as exact whose gamma is finite already.
    done = {f"make {gamma} finite" for _, gamma, _, _ in ARGUMENTS.values() if _is_finite(getattr(problem, gamma))}
    advice = list(dict.fromkeys(remedy for remedy, helps in options if helps and remedy not in done))
    if unequal_totals(sides, arrays.rounding(problem.source, problem.target)):
        return ["give source and target the same total", *advice]
    return advice


def _is_finite(gamma: jax.Array) -> bool:
    return bool(np.isfinite(arrays.on_host(gamma)).all())
