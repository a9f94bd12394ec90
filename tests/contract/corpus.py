"""The corpus: the families of the stress benchmark, and every input that once went wrong or has a known answer.

A family is a function of the dtype that yields cases. To keep a fault away, add its input to one of them.
"""

import functools
import itertools
from typing import NamedTuple

import families
import numpy as np
import workloads
from contract.programs import SOFT_GAMMA, arguments_of
from differences import REGIMES
from grouped import hidden_plan, in_lines, overlapping
from support import BASE, BASE_PLAN, SWAP, base, inf, nan, random_problem, small

from jzot import Problem, Status, Total

SEEDS = 25
FAMILIES = {}


class Case(NamedTuple):
    name: str
    arguments: dict | Problem
    plan: object = None
    objective: float | None = None
    status: Status | None = None  # one that it must get from the default method, if that is not CONVERGED
    digits: float = 1e-6  # of the plan and the objective


def family(function):
    FAMILIES[function.__name__] = function
    return function


@functools.cache
def cases(name, dtype):
    def typed(key, value):
        if key == "totals":
            return [{key: typed(key, value) for key, value in total.items()} for total in value]
        return np.asarray(value) if key in ("allowed", "groups") else np.asarray(value, dtype)

    def read(given):
        given = arguments_of(given) if isinstance(given, Problem) else given
        return {key: typed(key, value) for key, value in given.items() if value is not None}

    return [case._replace(arguments=read(case.arguments)) for case in FAMILIES[name](dtype)]


def over_the_corpus(check, program, families=FAMILIES, first=None):
    """Each family, with the results of `check` on those of its cases that fit the program. Failures are raised last."""
    failures = []
    for name in families:
        results = []
        for index, case in enumerate(cases(name, program.dtype)[:first]):
            try:
                if program.takes(case.arguments):
                    results.append(check(program, name, index, case))
            except AssertionError as error:
                error.add_note(f"In cases({name!r}, {program.dtype!r})[{index}]: {case.name}")
                failures.append(error)
        if results and not failures:
            yield name, results
    if failures:
        raise ExceptionGroup(f"{program} breaks the contract", failures)


def _stress(name, seeds, dtype):
    return (Case(f"{name}, seed {seed}", families.draw(name, seed, dtype)) for seed in seeds)


FAMILIES |= {name: functools.partial(_stress, name, range(SEEDS)) for name in families.FAMILIES | families.WITH_TOTALS}


@family
def hard_seeds(dtype):
    """Those of the stress benchmark that once failed."""
    # A tiny group flies off; slow progress is no stall; tiny exact masses must shed their excess on large ones.
    yield from _stress("many_decades", [2862, 3429, 210, 327, 331], dtype)
    # A row outgrows its frame; rows at a limit have huge potentials.
    yield from _stress("all_limits", [2672, 72, 460, 780, 3473, 4059], dtype)
    for name in families.WITH_TOTALS:
        yield from _stress(name, [84, 90, 151, 157, 640], dtype)


@family
def squeezed(dtype):
    """Limits are tightened by more and more, so that only the linear program knows which have a plan."""
    for seed in range(20):
        factor = 1 + 0.06 * seed
        arguments = families.draw("totals_and_all_limits", seed, dtype)
        arguments["totals"][0] |= {name: arguments["totals"][0][name] * factor for name in ("floor", "capacity")}
        yield Case(f"totals, seed {seed}", arguments)
        for name, limit in (("capacities", "capacity"), ("pair_capacities", "pair_capacity")):
            arguments = families.draw(name, seed, dtype)
            yield Case(f"{name}, seed {seed}", arguments | {limit: arguments[limit] / (1 + 0.01 * seed)})
        arguments = families.draw("thin_masks", seed, dtype)
        target = arguments["target"] * np.exp(0.01 * seed * np.cos(np.arange(20)))
        target *= arguments["source"].sum() / target.sum()
        yield Case(f"masses, seed {seed}", arguments | {"target": target, "gamma": inf})


def limited_problem(rng):
    """Limits of random kinds around a hidden plan, in tenths, so that many are met with nothing to spare."""
    allowed = rng.random((6, 4)) < 0.65
    plan = rng.integers(0, 4, (6, 4)) * allowed

    def near(values, direction):
        return 0.1 * (values + direction * rng.choice([-1, 0, 1], values.shape, p=[0.04, 0.56, 0.4])).clip(0)

    arguments = {"pair_capacity": np.where(rng.random((6, 4)) < 0.3, inf, near(plan, 1))}
    for prefix, totals in (("source_", plan.sum(1)), ("", plan.sum(0))):
        capacity = np.where(rng.random(len(totals)) < 0.3, inf, near(totals, 1))
        arguments |= {prefix + "capacity": capacity, prefix + "floor": np.minimum(capacity, near(totals, -1))}
    arguments = {name: value for name, value in arguments.items() if rng.random() < 0.6}
    source, target = (near(plan.sum(axis), rng.integers(-1, 2)) for axis in (1, 0))
    gammas = {"source_gamma": rng.choice([0, 1, inf], 6), "gamma": rng.choice([0, 1, inf], 4)}
    return small(np.zeros((6, 4)), source, target, allowed=allowed, **gammas, **arguments)


@family
def tight_limits(dtype):
    rng = np.random.default_rng(2)
    return (Case(f"draw {draw}", limited_problem(rng)) for draw in range(40))


@family
def known_answers(dtype):
    """From an independent Newton solver in float64, or from a conic solver where they have five digits."""
    banned, answer = np.isinf(BASE["cost"]), (BASE_PLAN, -2.046258)
    yield Case("base", base(), *answer)
    yield Case("a mask", base(cost=np.where(banned, nan, BASE["cost"]), allowed=~banned), *answer)
    yield Case("a prior of 0", base(cost=np.where(banned, nan, BASE["cost"]), prior=1.0 - banned), *answer)
    yield Case(
        "no room", base(cost=np.where(banned, nan, BASE["cost"]), pair_capacity=np.where(banned, 0, inf)), *answer
    )
    yield Case("the paper's", small([[0, 0], [0, inf]], [1, 2], [1, 2]), [[0.162278, 0.837722], [2, 0]])
    yield Case("the paper's, firm", small([[0, 0], [0, inf]], [1, 2], [1, 2], gamma=1e6), [[0, 1], [2, 0]])
    yield Case("no cost", small(np.zeros((2, 2)), [0.5, 0.5], [0.8, 0.2]), [[1 / 3, 1 / 6]] * 2)
    yield Case("relaxed rows", small([[1]], [2], [3], source_gamma=1), [[1.302024]])
    yield Case("one pair", small([[3]], [2], [1], epsilon=0.5, gamma=2), [[2]], 6.079442)
    yield Case("one row", small([[1, inf, 3]], [3], [1, 0, 2], gamma=inf), [[1, 0, 2]])
    yield Case("one column", small([[1], [-2], [3]], [1, 2, 3], [1]), [[1], [2], [3]])
    for target in ([26, 25], [182, 175]):
        yield Case("unequal sums", small(SWAP, [30, 20], target), [[21.442267, 8.557733], [5.064554, 14.935446]])
    firm = small(SWAP, [0.5, 0.5], [1.5, 0.5], epsilon=0.5, gamma=1000)
    yield Case("unequal sums, firm", firm, [[0.491559, 0.008441], [0.258054, 0.241946]])
    halves = [0.5, 0.5], [0.5, 0.5]
    yield Case("unreachable target", small([[0, inf], [1, inf]], *halves), [[0.5, 0], [0.5, 0]], -0.5)
    yield Case("stranded source", small([[0, 0], [inf, inf]], *halves, source_gamma=1), [[0.5, 0.5], [0, 0]])
    yield Case("deterministic", small(SWAP, *halves, epsilon=0.005, gamma=inf), np.eye(2) / 2, -0.008466)
    yield Case(
        "zero masses",
        small([[0, 1, 2], [1, 0, 1], [2, 1, 0]], [0.5, 0, 0.5], [0, 0.25, 0.75]),
        [[0, 0.297798, 0.202202], [0, 0, 0], [0, 0.083096, 0.416904]],
    )
    for gamma in (0, 1, inf):
        yield Case("no mass", small(np.full((3, 3), nan), np.zeros(3), np.zeros(3), gamma=gamma), np.zeros((3, 3)), 0)
    yield Case("no sources", base(source=np.zeros(3), gamma=3, epsilon=0.5), np.zeros((3, 3)), 1.5)
    yield Case("balanced", small(2 * SWAP, [1, 1], [1, 1], gamma=inf), [[0.880797, 0.119203], [0.119203, 0.880797]])
    capped = small([[0, 1], [0, 2]], [1, 1], [1, 1], capacity=[1.1, 9])
    yield Case("capacity", capped, [[0.428843, 0.571157], [0.671157, 0.328843]])
    yield Case("a mass of 0 has no floor", base(target=[0.4, 0.4, 0], floor=[0, 0, 0.3]))

    five_digits = functools.partial(Case, digits=1e-5)
    plan = [[0.16205, 0.03795, 0], [0.10398, 0.17993, 0.0161], [0, 0.2, 0.3]]
    yield five_digits("pair capacity", base(pair_capacity=0.3), plan, -1.884)
    plan = [[0.18149, 0.01851, 0], [0.16851, 0.12695, 0.00454], [0, 0.07927, 0.42073]]
    yield five_digits("floor", base(floor=[0.35, 0, 0]), plan, -1.95692)
    free = small([[0, 1, 3], [2, 0, 1]], [1, 1], [1, 1, 1], gamma=0)
    plan = [[1.05808, 0.38924, 0.05268], [0.11038, 0.81562, 0.30005]]
    yield five_digits("source floor", free.replace(source_gamma=1, source_floor=[1.5, 0]), plan, -2.75924)
    floored = small(2 * SWAP, [1, 1], [1, 1], epsilon=0.5, gamma=inf, pair_floor=0.2)
    yield five_digits("pair floor", floored, [[0.8, 0.2], [0.2, 0.8]])
    plan = [[0.1543, 0.0457, 0], [0.091, 0.19914, 0.00987], [0, 0.05987, 0.44013]]
    yield five_digits("shared capacity", base(totals=[Total([0, 0, -1], capacity=0.55)]), plan)
    partial = free.replace(source_gamma=0, capacity=1, source_capacity=1, totals=[Total(0, exactly=1.2)])
    yield five_digits("partial", partial, [[0.41083, 0.15114, 0.02045], [0.0556, 0.41083, 0.15114]])
    steps = Total([[0], [1]], weights=np.array([-2, 0, 2]) - np.array([[-1], [1]]), exactly=0)
    martingale = small(np.zeros((2, 3)), [0.5, 0.5], [1, 1, 1], gamma=0, totals=[steps])
    yield Case("martingale", martingale, [[0.3081, 0.1338, 0.0581], [0.0581, 0.1338, 0.3081]], digits=5e-5)
    shared = [Total([[0], [0], [-1]], capacity=8), Total([[-1], [0], [0]], capacity=12)]
    overlap = small(np.zeros((3, 1)), [10] * 3, [1], gamma=0, source_gamma=100, source_capacity=10, totals=shared)
    yield five_digits("overlap", overlap, [[4.32126], [3.67874], [8.32126]])


@family
def boundaries(dtype):
    """The optimum is on the edge of what the limits admit, so the potentials run off or are not unique."""
    yield Case("a forced zero", small([[0, 0], [inf, 0]], [0.5, 0.5], [0.5, 0.5], gamma=inf), np.eye(2) / 2)
    sharp = small([[1, 2], [2, 1]], [0.6, 0.4], [0.3, 0.7], epsilon=1e-3, gamma=inf)
    yield Case("sharp", sharp, [[0.3, 0.3], [0, 0.4]])
    yield Case("just enough capacity", small([[0, 1], [0, 2]], [1, 2], [1, 1], capacity=1.5))
    limits = {"source_capacity": [4, 4], "capacity": [2, 3], "pair_capacity": 2.5}
    short = small([[0, 0], [0, inf]], [4, 4], [1, 1], gamma=0, source_gamma=1e4, **limits)
    yield Case("sources go short", short, [[0, 2.5], [2, 0]])
    limits = {"pair_capacity": [[3, 6.6]], "source_floor": 9.6}
    yield Case(
        "a floor fills all", small(np.zeros((1, 2)), [20], [1, 1], gamma=0, source_gamma=100, **limits), [[3, 6.6]]
    )
    for seed in range(30):
        cost = 470 + np.random.default_rng(seed).normal(size=(6, 9)) * (1, 10, 50)[seed % 3]
        limits = {"gamma": 0, "source_gamma": 0, "capacity": 1, "source_capacity": 1}
        yield Case(f"far beyond the gate, seed {seed}", small(cost, np.ones(6), np.ones(9), **limits), 0 * cost)


@family
def one_plan(dtype):
    """Limits leave one plan. Marginals that are written as decimals fall on either side of their pairs' sum."""
    for bounds, seed in itertools.product(
        ["source_floor", "floor", "source_floor floor", "source", "target"], range(40)
    ):
        rng = np.random.default_rng(seed)
        plan = rng.uniform(0.5, 9, (7, 5)).round(1)
        rows, columns = plan.sum(1).round(1), plan.sum(0).round(1)
        arguments = {"source": rows * rng.choice([0.5, 2]), "target": columns * rng.choice([0.5, 2])}
        arguments |= {name: rng.choice([0, 1, 100, 1e4]) for name in ("source_gamma", "gamma")}
        arguments |= {"epsilon": rng.choice([0.05, 1]), "cost": rng.random((7, 5)), "pair_capacity": plan}
        arguments |= {name: rows if "source" in name else columns for name in bounds.split()}
        arguments |= {"source": {"source_gamma": inf}, "target": {"gamma": inf}}.get(bounds, {})
        yield Case(f"{bounds}, seed {seed}", arguments, plan)


@family
def villages(dtype):
    """Each exact mass and each limit holds, however small it is beside the others."""
    scales = [(1, 1, 1e-7), (1, 1e-6, 1e-12), (1, 1, 1e-30), (1e6, 1e-10, 1e-30)]
    for sizes, coupling, seed in itertools.product(scales, [0.1, 0], range(5)):
        rng, rows, columns = np.random.default_rng(seed), np.resize(sizes, (12, 1)), np.resize(sizes, 9)
        plan = (0.1 + rng.random((12, 9))) * np.minimum(rows, columns) * np.where(rows == columns, 1, coupling)
        arguments = {"cost": np.where(plan > 0, rng.random((12, 9)), inf), "source": plan.sum(1), "target": plan.sum(0)}
        yield Case(f"{sizes}, coupled by {coupling}, seed {seed}", arguments | {"epsilon": 0.05})
        if seed == 0:
            yield Case(f"{sizes}, coupled by {coupling}, relaxed", arguments | {"epsilon": 0.05, "source_gamma": 10})
    cities = small([[0, 1, 3], [2, 0, 1]], [5e5, 5e5], np.ones(3), epsilon=0.5, gamma=0)
    yield Case("a small capacity", cities.replace(capacity=[inf, 1, inf]))
    limits = {"floor": [0, 1e-12, 0], "capacity": [inf, inf, 1e-20], "source_capacity": [inf, 1e-15, inf]}
    cost, limits = [[0, 50, 0], [1, 60, 0], [70, 90, 80]], limits | {"source_floor": [0, 0, 1e-9]}
    yield Case("small limits on both sides", small(cost, [1] * 3, [1] * 3, gamma=0, source_gamma=0.1, **limits))


@family
def magnitudes(dtype):
    huge, offsets = {"float32": (1e30, [-1e6, -90, 100, 1e6]), "float64": (1e250, [-1e9, -700, 50, 1e4, 1e12])}[dtype]
    for offset in offsets:
        yield Case(f"an offset of {offset}", base(cost=BASE["cost"] + offset), BASE_PLAN)
    for source, target, cost in [(huge, 1, 1), (1 / huge, 1 / huge, 1), (1, huge, 1), (1, 1, huge), (1, 1, 1 / huge)]:
        scaled = {name: BASE[name] * x for name, x in (("cost", cost), ("source", source), ("target", target))}
        yield Case(
            f"scales {source, target, cost}", base(**scaled, epsilon=cost), BASE_PLAN * source, digits=1e-6 * source
        )
    near = random_problem(balanced=True, cost=np.arange(35).reshape(7, 5) % 4 / 4, prior=None)
    for distance in (200, 1e4, 1e6):
        yield Case(f"a target at {distance}", near.replace(cost=near.cost + np.array([[0, 0, distance, 0, 0]])))


@family
def bottlenecks(dtype):
    """The mask admits no plan with both marginals, so firm targets have huge potentials."""
    epsilons = [1, 0.03, 0.003, *[1e-4] * (dtype == "float64")]
    for settings in itertools.product(epsilons, [0, 1e-3, 10, 1e3, 1e6], [0.03, 0.1, 0.3], range(2)):
        yield Case(f"bottleneck{settings}", workloads.bottleneck(*settings))
    for epsilon, gamma, source_gamma in itertools.product([1, 0.003], [1, 1e6, inf], [0.1, 1e3, 1e6]):
        arguments = workloads.bottleneck(epsilon, gamma, 0.1) | {"source_gamma": source_gamma}
        yield Case(f"bottleneck{epsilon, gamma}, source_gamma {source_gamma}", arguments)
    for epsilon, gamma, room, seed in itertools.product([1, 0.01], [0, 1, 1e4], [1.001, 1.3], range(2)):
        arguments, gammas = workloads.bottleneck(epsilon, gamma, 0.2, seed), np.resize([gamma, inf, gamma, 0], 20)
        spread = arguments["source"] @ (arguments["allowed"] / arguments["allowed"].sum(1, keepdims=True))
        arguments |= {"gamma": gammas, "target": np.where(gammas == inf, spread, arguments["target"])}
        yield Case(f"bottleneck{epsilon, gamma, seed}, room {room}", arguments | {"capacity": room * spread})


@family
def gaussians(dtype):
    """Equal masses, so that the plan falls into blocks that exchange next to no mass."""
    for settings in itertools.product([8, 32, 70], [2, 8, 64], [0.05, 0.01, 0.003]):
        yield Case(f"gaussian{settings}", workloads.gaussian(*settings))


@family
def weak_links(dtype):
    """Gradients that once were wrong, where blocks are weakly linked or a mass is lost beside the others."""
    for seed in range(5):
        yield Case(f"gaussian, seed {seed}", workloads.gaussian(32, 2, 0.05 if dtype == "float32" else 0.02, seed))
    yield from _stress("gamma_per_target", [17, 18], dtype)
    for seed in (22, 84, 99):
        yield Case(
            f"tiny soft targets, seed {seed}", families.draw("many_decades", seed, dtype) | {"gamma": SOFT_GAMMA}
        )
    yield Case("a mask that admits no balanced plan", workloads.bottleneck(0.03, 1e6, 0.05))


@family
def soft(dtype):
    for name, seed in itertools.product(["thin_masks", "many_decades", "tied_costs"], range(10)):
        yield Case(f"{name}, seed {seed}", families.draw(name, seed, dtype) | {"gamma": SOFT_GAMMA})


@family
def everyday(dtype):
    """What a training loop solves, shrunk."""
    for name, shrink in (("minibatch", 4), ("tiny", 4096), ("slots", 256), ("routing", 128), ("matching", 8)):
        (cost, *_), source, target = map(np.float64, workloads.everyday(name, shrink))
        yield Case(name, {"cost": cost, "source": source, "target": target * source.sum() / target.sum(), "epsilon": 1})


def _with_a_light_source(weights, capacity=inf):
    totals = [Total(0, weights=weights, floor=5.0), Total([[-1], [0]], capacity=capacity)]
    return small(SWAP, [1, 1], [1, 1], source_gamma=1, source_capacity=[1, inf], totals=totals)


@family
def light_weights(dtype):
    """A source without a bound may ship any amount, so these are no proof of infeasibility."""
    for light in (1e-2, 1e-4, 1e-6):
        yield Case(f"a weight of {light}", _with_a_light_source([[1, 1], [light, light]]))


@family
def infeasible(dtype):
    problems = [
        small([[0, 0], [0, inf]], [1, 2], [1, 2], gamma=inf),
        small([[0, inf], [0, 0]], [0.7, 0.3], [0.4, 0.6], gamma=inf),
        small([[0, inf, inf], [1, inf, inf], [0, 1, 2]], [2, 2, 1], [3, 1, 1], gamma=inf),
        small([[0, 1, inf], [1, 0, inf], [inf, inf, 0]], [1, 2, 2e-12], [2, 1, 1e-12], gamma=inf),
        small([[0, 1], [0, 1]], [1, 1], [1, 1], gamma=[inf, 1], capacity=[0.5, 9]),
        base(pair_capacity=0.2),
        base(floor=[0.45, 0.3, 0.3]),
        base(floor=[0.4, 0.4, 0.3], source_gamma=1, source_capacity=[0.2, 0.3, 0.5]),
        base(capacity=0.3, source_gamma=0, source_floor=[0.2, 0.3, 0.5]),
        base(capacity=[inf, 0.3, inf], pair_capacity=[[0.1, 9, 9], [9, 9, 9], [9, 9, 0.29]]),
        base(capacity=[inf, 0.3, inf], pair_capacity=[[0.1, inf, 9], [inf, inf, inf], [9, inf, 0.2999]]),
        base(pair_floor=0.11),
        base(totals=[Total([[0], [1], [1]], floor=[0.3, 0])]),
        _with_a_light_source([[1, 1], [0, 0]]),
        _with_a_light_source([[1, 1], [1, 0.5]], 3.0),
        _with_a_light_source([[1, 1], [-1, -1]]),
    ]
    for gamma, capacity in itertools.product([0, 1, 1e4], [[1, 0.99], [0.9, 9]]):
        problems.append(small([[0, inf], [0, 1]], [1, 1], [1, 1], gamma=gamma, capacity=capacity))
    return (Case(f"number {index}", problem, status=Status.INFEASIBLE) for index, problem in enumerate(problems))


def with_entry(name, index, value):
    array = np.array(BASE.get(name, np.ones((3, 3))))
    array[index] = value
    return {name: array}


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


@family
def faults(dtype):
    for changes, message, status in FAULTS:
        yield Case(message, BASE | changes, status=status)
    total = {"groups": np.array([0, 1, 1]), "floor": [0, 0], "capacity": [9, 9]}
    for changes in (
        {"floor": [0, -1, 0]},
        {"floor": inf},
        {"source_floor": [0, 0, nan]},
        {"source_capacity": [nan, 1, 1]},
        {"floor": 0.3, "capacity": [1, 0.2, 1]},
        {"pair_capacity": -1},
        {"pair_capacity": nan},
        {"pair_floor": -1},
        {"pair_floor": 0.1, "pair_capacity": 0.09},
        {"totals": [total | {"capacity": [9, nan]}]},
        {"totals": [total | {"floor": [0, 10]}]},
        {"totals": [total | {"groups": np.array([0, 1, 99])}]},
        {"totals": [total | {"weights": [1, 1, nan]}]},
    ):
        yield Case(str(changes), BASE | changes, status=Status.INVALID_INPUT)


def with_every_limit(seed, one_capacity):
    rng, plan = np.random.default_rng(seed), hidden_plan(seed)
    changes = {"pair_capacity": plan.max() * 1.05 if one_capacity else plan * rng.choice([1.2, 1.6, 99], plan.shape)}
    for side, prefix, sums in (("source", "source_", plan.sum(1)), ("target", "", plan.sum(0))):
        gamma = changes[f"{prefix}gamma"] = rng.permutation(np.resize([0, inf, 0.5, 3, 20], len(sums)))
        changes[side] = sums * np.where(gamma == inf, 1, np.exp(rng.normal(size=len(sums))))
        changes[f"{prefix}floor"] = sums * rng.choice([0, 0.7, 0.9], len(sums))
        changes[f"{prefix}capacity"] = sums * rng.choice([1.1, 1.3, inf], len(sums))
    return random_problem(seed, **changes)


@family
def mild(dtype):
    """Small and well conditioned, so that a conic solver and finite differences have six digits of them."""
    for name, build in REGIMES.items():
        yield Case(name, build(7, 5))
        yield Case(f"{name}, large", build(75, 70))
    even = hidden_plan(0).sum(0)
    for name, changes in {
        "mixed": {"gamma": [inf, 0, 2, 0.3, 50]},
        "mixed and capped": {"gamma": [inf, 0, 2, 0, 50], "capacity": even * [2, 0.7, 0.6, inf, 9]},
        "free and capped": {"gamma": 0, "capacity": even * [1.1, 0.7, 0.9, 3, 1.2]},
        "firm but one": {"gamma": [inf, inf, inf, 1, inf]},
        "all firm": {"capacity": even * 2},
        "relaxed and capped": {"gamma": [1, 0, inf, 1, 5], "capacity": even * [0.2, 0.3, 2, 5, 0.5], "source_gamma": 2},
        "closed": {"gamma": 1, "capacity": [inf, 0, inf, inf, inf]},
    }.items():
        yield Case(name, random_problem(balanced=True, **changes))
    gamma, room = np.resize([0, 1, inf], 70), np.resize([0.7, 9, 2, 9, 0.8, 2], 70)
    large = random_problem(m=75, n=70, balanced=True)
    yield Case("mixed and capped, large", large.replace(gamma=gamma, capacity=large.target * room))
    for seed in range(3):
        yield Case(f"limits on the sides, seed {seed}", with_every_limit(seed, False).replace(pair_capacity=None))
        yield Case(f"every limit, seed {seed}", with_every_limit(seed, False))
        yield Case(f"one pair_capacity, seed {seed}", with_every_limit(seed, True))
    for settings in ((0, inf, inf), (1, 2, inf), (2, 0, 0), (3, 0.3, 30), (4, inf, 1), (5, 1e3, 0.5)):
        yield Case(f"overlapping{settings}", overlapping(*settings))
    yield Case("totals in lines", in_lines())
    yield Case("totals in lines, with limits", in_lines(pair_floor=0.17, pair_capacity=1.12))
    yield Case("totals alone", random_problem(totals=overlapping().totals))
