"""The contract for a gradient: right or NaN on hard cases, and right in every field and number on mild ones."""

import operator

import jax
import numpy as np
import pytest
import stress_derivatives
from contract import conditions
from contract.corpus import over_the_corpus
from contract.programs import ARGUMENTS, Gradient, cropped, with_marks
from families import FAMILIES, WITH_TOTALS
from precise import Reference
from stress_derivatives import KINDS, MASSES
from support import close, inf

from jzot import Status

CORE = [Gradient("flexible", "float32"), Gradient("everything", "float64")]
OTHERS = [
    Gradient("flexible", "float64"),
    Gradient("bare", "float32", numbers="cost"),
    Gradient("soft", "float32"),
    Gradient("large_sides", "float64"),
    Gradient("sides", "float32"),
    Gradient("pairs", "float32"),
    Gradient("pairs", "float64"),
    Gradient("everything", "float32"),
    Gradient("exact_sources", "float32", "sparse"),
    Gradient("pairs", "float64", "sparse", "d-update"),
    Gradient("lines", "float64", "sparse"),
    Gradient("bare", "float32", "pairwise", "anderson"),
    Gradient("sides", "float64", "pairwise", "c-update"),
    Gradient("one_capacity", "float64", "pairwise", "anderson"),
    Gradient("lines", "float64", "pairwise"),
]
SEEDS = 4  # of each family, since the reference is slow
BOUNDS = "floor", "capacity"
REFERENCES = {}


def as_the_case(gradient, arguments):
    """Without its padding."""
    sizes = dict(zip("mn", arguments["cost"].shape, strict=True))
    found = {
        name: value[tuple(slice(sizes[axis]) for axis in ARGUMENTS[name][0][: value.ndim])]
        for name, value in gradient.items()
        if name != "totals"
    }
    pairs = zip(gradient.get("totals", ()), arguments.get("totals", ()), strict=False)
    return found | {"totals": [{x: total[x][: len(given[x])] for x in BOUNDS} for total, given in pairs]}


def waves(array):
    """Weights of its shape, with no pattern that errors could share."""
    return np.cos(np.arange(array.size)).reshape(array.shape)


def against_the_reference(program, family, index, case):
    """The number of its gradients that have a NaN."""
    arguments, padded, verdicts = case.arguments, program.padded(case.arguments), []
    for kind in KINDS if program.numbers == "all" else KINDS[:1]:
        weights = stress_derivatives.loss_weights(arguments, kind, index, "totals" in program.layout)
        name = "target_potential" if kind == "potential in cost" else "plan"
        solution, gradient = program.pull_back(padded, {name: sum(weights)})
        if not solution.converged:
            return None
        solution, found = cropped(solution, arguments), as_the_case(gradient, arguments)
        if (key := (family, index, program.dtype)) not in REFERENCES:
            REFERENCES[key] = Reference(arguments, solution)
        expected = REFERENCES[key].gradient(*weights)
        names = (*MASSES, "totals") if kind == "plan in masses and limits" else ["cost"]
        found = {name: found[name] for name in names if name in arguments}
        expected |= {name: expected[name].sum() for name in found if name != "totals" and not found[name].ndim}
        verdicts.append(stress_derivatives.verdict(arguments, kind, found, expected, solution))
        assert verdicts[-1] == "right" or (verdicts[-1] == "NaN" and kind != "plan in cost"), kind
    return verdicts.count("NaN")


def directions(padded, full):
    """A change of each number. The masses of a balanced problem move together, and so do the bounds of a total."""
    zeros = jax.tree.map(lambda array: np.zeros(np.shape(array)), padded)

    def change(value):
        return np.where(np.isfinite(value), value, 0) * waves(value) / 4

    changes = {name: change(value) for name, value in padded.items() if name not in ("allowed", "totals")}
    gammas = np.r_[full["source_gamma"][full["source"] > 0], full["gamma"][full["target"] > 0]]
    if (gammas == inf).all():
        flows = np.zeros(padded["cost"].shape)
        flows[tuple(map(slice, full["cost"].shape))] = full["allowed"] * waves(full["cost"]) / 10
        del changes["source"], changes["target"]
        yield "masses", zeros | {"source": flows.sum(1), "target": flows.sum(0)}
    yield from ((name, zeros | {name: direction}) for name, direction in changes.items() if direction.any())
    for names in [{"weights"}, set(BOUNDS)] if full["totals"] else ():
        moved = [{name: change(total[name]) for name in names & total.keys()} for total in padded["totals"]]
        yield names, zeros | {"totals": list(map(operator.or_, zeros["totals"], moved))}


def against_differences(program, family, index, case):
    arguments, padded, step = case.arguments, program.padded(case.arguments), 1e-5
    if "totals" in program.layout and "totals" not in arguments and index % 6:
        return  # these solves are dear, and the other programs have the case too
    full, options = conditions.in_full(arguments), {"tol": 1e-13, "max_iter": 100_000}
    solution = cropped(program.solve(padded, **options), arguments)
    assert solution.converged
    # Each balanced component's potentials are free to shift.
    shifts = case.name.startswith("two balanced")
    fields = [name for name in program.fields if not (shifts and "potential" in name)]

    def weigh(values):
        return np.where(np.isfinite(values), waves(values), 0) / values.size**0.5

    weights = {name: jax.tree.map(weigh, getattr(solution, name)) for name in fields}
    weights = {name: each for name, each in weights.items() if jax.tree.leaves(each)}
    gradients = {name: program.pull_back(padded, {name: each}, **options)[1] for name, each in weights.items()}

    def inner(first, second):
        return sum(jax.tree.leaves(jax.tree.map(lambda x, y: np.vdot(np.where(y != 0, x, 0), y), first, second)))

    def moved(direction, by):
        changed = jax.tree.map(lambda x, d: x + by * d if x.dtype == float else x, padded, direction)
        solution = cropped(program.solve(changed, **options), arguments)
        return np.array([inner(getattr(solution, name), each) for name, each in weights.items()])

    for name, direction in directions(padded, full):
        expected = (moved(direction, step) - moved(direction, -step)) / (2 * step)
        found = [inner(gradient, {x: direction[x] for x in gradient}) for gradient in gradients.values()]
        np.testing.assert_allclose(found, expected, 1e-6, 1e-6, equal_nan=False, err_msg=f"{list(weights)} in {name}")

    unused = np.ones(padded["cost"].shape, bool)
    unused[tuple(map(slice, full["cost"].shape))] = ~full["allowed"]
    for gradient in gradients.values():
        assert not any(gradient[name][unused].any() for name in ("cost", "prior") if name in gradient)
        assert not any(gradient[side][padded[side] == 0].any() for side in ("source", "target"))


def without_an_optimum(program, family, index, case):
    """The gradient is NaN, unless the loss takes nothing from the solution."""
    padded = program.padded(case.arguments)
    solution, gradient = program.pull_back(padded, {"transport_cost": 1})
    if solution.status != Status.MAX_ITER:
        unknown = np.isnan(gradient["cost"])
        used = conditions.in_full(case.arguments)["allowed"]
        assert unknown.any() and (family != "faults" or unknown[:3, :3][used].all())
    close(program.pull_back(padded, {})[1]["cost"], 0, 0)


def with_a_loss_of_any_scale(program, family, index, case):
    arguments, padded = case.arguments, program.padded(case.arguments)
    weights = np.random.default_rng(0).normal(size=arguments["cost"].shape)

    def gradient(scale):
        return np.float64(program.pull_back(padded, {"plan": scale * weights})[1]["cost"]) / scale

    usual, natural_size = gradient(1), arguments["source"].max() / arguments["epsilon"]
    close((gradient(1e-25), gradient(1e25)), (usual, usual), 1e-3 * abs(usual).max() + 1e-5 * natural_size)


@pytest.mark.parametrize("program", with_marks(CORE, OTHERS), ids=str)
def test_a_gradient(program, budget):
    # A program with totals is dear to run, and the others meet the families that have none.
    few = 1 if "totals" in program.layout else SEEDS
    for families, first in ([*FAMILIES, "soft"], few), (WITH_TOTALS, SEEDS), (["weak_links"], None):
        for family, nans in over_the_corpus(against_the_reference, program, families, first):
            judged = [count for count in nans if count is not None]
            budget(str(program), family, cases=len(nans), stalls=len(nans) - len(judged), nans=sum(judged))
    assert dict(over_the_corpus(without_an_optimum, program, ["infeasible", "faults"])) or program.signature == "soft"
    if program.dtype == "float64":
        budget(str(program), "mild", cases=len(dict(over_the_corpus(against_differences, program, ["mild"]))["mild"]))
    else:
        sharp = ["many_decades", "tied_costs", "clouds", "soft"]
        assert dict(over_the_corpus(with_a_loss_of_any_scale, program, sharp, 8))
