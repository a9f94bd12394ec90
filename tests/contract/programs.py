"""The programs on which the corpus runs, and which other tests borrow. They are compiled with XLA's optimiser on.

A program takes any case that fits it: a smaller one is padded with masses of 0, and an argument that it lacks is given
a value that has no effect. An absent limit and an infinite one trace differently, so there are several signatures.
"""

import dataclasses

import jax
import numpy as np
import pytest
from support import dense, in_form, inf, nan, optimised

import jzot

SMALL, MEDIUM, LARGE = (60, 20), (60, 50), (80, 90)  # derivatives have a direct solver for up to 64 targets
GROUPS = 30
# Each argument's axes at its fullest (m for the sources, n for the targets), its value if absent, and its padding.
ARGUMENTS = {
    "cost": ("mn", None, nan),
    "source": ("m", None, 0),
    "target": ("n", None, 0),
    "epsilon": ("", None, 0),
    "gamma": ("n", inf, 0),
    "source_gamma": ("m", inf, 0),
    "allowed": ("mn", True, True),
    "prior": ("mn", 1, nan),
    "floor": ("n", 0, 0),
    "capacity": ("n", inf, inf),
    "source_floor": ("m", 0, 0),
    "source_capacity": ("m", inf, inf),
    "pair_floor": ("mn", 0, 0),
    "pair_capacity": ("mn", inf, inf),
}
OF_A_TOTAL = {"groups": ("mn", -1, -1), "weights": ("mn", 1, 1)}

# A signature has the axes along which each of its arguments may vary.
BARE = {"cost": "mn", "source": "m", "target": "n", "epsilon": ""}
EXACT_SOURCES = BARE | {"gamma": "", "allowed": "mn", "prior": "mn"}
FLEXIBLE = EXACT_SOURCES | {"source_gamma": ""}
SIDES = FLEXIBLE | {name: axes for name, (axes, *_) in ARGUMENTS.items() if len(axes) == 1}
ANY_GROUPS = [{"groups": "mn", "weights": "mn"}] * 3
IN_LINES = [{"groups": "m", "weights": "n"}, {"groups": "n", "weights": "m"}, {"groups": ""}]
SIGNATURES = {
    "bare": (BARE, LARGE),
    "exact_sources": (EXACT_SOURCES, LARGE),
    "soft": ({name: axes for name, axes in EXACT_SOURCES.items() if name != "gamma"}, SMALL),
    "flexible": (FLEXIBLE, SMALL),
    "sides": (SIDES, SMALL),
    "large_sides": (SIDES, LARGE),
    "pairs": (SIDES | {"pair_capacity": "mn"}, SMALL),
    "totals": (EXACT_SOURCES | {"totals": ANY_GROUPS}, MEDIUM),
    "everything": (SIDES | {"pair_floor": "mn", "pair_capacity": "mn", "totals": ANY_GROUPS}, MEDIUM),
    # What a pairwise cost can take of those.
    "one_capacity": (SIDES | {"pair_capacity": ""}, SMALL),
    "lines": (SIDES | {"pair_floor": "", "pair_capacity": "", "totals": IN_LINES}, MEDIUM),
}
TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
SOFT_GAMMA = 100.0  # one that is known while tracing makes a leaner program
FIELDS = "plan", "objective", "transport_cost", "source_marginal", "target_marginal", "totals"
POTENTIALS = "source_potential", "target_potential", "total_potentials"


class DoesNotFit(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class Program:
    signature: str
    dtype: str
    form: str = "dense"
    method: str = "accelerated"

    def __str__(self):
        return " ".join(dataclasses.astuple(self))

    @property
    def shape(self):
        return SIGNATURES[self.signature][1]

    @property
    def gamma(self):
        """If the signature has none."""
        return SOFT_GAMMA if self.signature == "soft" else inf

    @property
    def layout(self):
        return SIGNATURES[self.signature][0]

    def stated(self, arguments):
        """The case as this program is given it. One without a mask or a prior finds them in the cost."""
        if self.form == "dense" and "prior" in self.layout:
            return arguments
        return folded(arguments, self.dtype)

    def padded(self, arguments):
        arguments, layout = {"gamma": inf} | self.stated(arguments), self.layout
        if self.form != "dense":
            layout = {name: axes for name, axes in layout.items() if name not in ("allowed", "prior")}
        shape, totals, slots = arguments["cost"].shape, arguments.get("totals", []), layout.get("totals", [])
        if np.greater(shape, self.shape).any() or len(totals) > len(slots):
            raise DoesNotFit
        padded = self._laid_out(arguments, ARGUMENTS | {"gamma": ("n", self.gamma, 0)}, layout, shape)
        for total, slot in zip([*totals, *[{}] * len(slots)], slots, strict=False):
            arrays = self._laid_out(total, OF_A_TOTAL, slot, shape)
            for name, absent in (("floor", -inf), ("capacity", inf)):
                bound = np.asarray(total.get(name, []), self.dtype)
                arrays[name] = np.pad(bound, (0, GROUPS - len(bound)), constant_values=absent)
            padded.setdefault("totals", []).append(arrays)
        return padded

    def _laid_out(self, given, table, layout, shape):
        """Each argument of the table must be constant along the axes that the layout does not give it."""
        arrays, sizes, larger = {}, dict(zip("mn", shape, strict=True)), dict(zip("mn", self.shape, strict=True))
        for name, (axes, absent, padding) in table.items():
            value, kept = np.broadcast_to(given.get(name, absent), [sizes[axis] for axis in axes]), layout.get(name, "")
            narrow = value[tuple(slice(None if axis in kept else 1) for axis in axes)] if name in layout else absent
            if kept != axes and not ((value == narrow) | (np.isnan(value) & np.isnan(narrow))).all():
                raise DoesNotFit
            if name in layout:
                dtype = {"allowed": bool, "groups": np.int32}.get(name, self.dtype)
                array = np.full([larger[axis] if axis in kept else 1 for axis in axes], padding, dtype)
                array[tuple(map(slice, narrow.shape))] = narrow
                arrays[name] = array if kept else array.reshape(())
        return arrays

    def takes(self, arguments):
        try:
            return bool(self.padded(arguments))
        except DoesNotFit:
            return False

    def problem(self, padded):
        totals = [jzot.Total(**total) for total in padded.get("totals", ())]
        return in_form(jzot.Problem(**{"gamma": self.gamma} | padded | {"totals": totals}), self.form)

    def _solve(self, padded, tol, max_iter):
        solution = jzot.solve(self.problem(padded), method=self.method, tol=tol, max_iter=max_iter)
        return dataclasses.replace(solution, plan=dense(solution.plan))

    def _options(self, tol, max_iter):
        """The defaults, but that the slower methods are stopped early."""
        tol = TOLERANCE[self.dtype] if tol is None else tol
        max_iter = (100_000 if self.method == "accelerated" else 1000) if max_iter is None else max_iter
        return np.asarray(tol, self.dtype), np.int32(max_iter)

    def solve(self, padded, tol=None, max_iter=None):
        with jax.enable_x64(self.dtype == "float64"):
            return jax.device_get(_solve(self, padded, *self._options(tol, max_iter)))


@dataclasses.dataclass(frozen=True)
class Gradient(Program):
    """A solve and its VJP. One in the cost alone leaves the potentials out, and so has no guard against weak links."""

    numbers: str = "all"

    @property
    def shape(self):
        """In float64 some are smaller, since finite differences need many solves."""
        if self.dtype == "float64" and (self.form != "dense" or "totals" in self.layout):
            return SMALL if self.form == "dense" else (8, 6)
        return super().shape

    @property
    def fields(self):
        return FIELDS + POTENTIALS * (self.numbers == "all")

    def solve(self, padded, tol=None, max_iter=None):
        return self.pull_back(padded, {}, tol, max_iter)[0]

    def pull_back(self, padded, cotangents, tol=None, max_iter=None):
        """The solution, and the gradient as a dict like `padded`. The cotangents go by field, and are padded here."""
        (m, n), groups = self.shape, ((GROUPS,),) * len(self.layout.get("totals", ()))
        shapes = {"plan": (m, n), "source": (m,), "target": (n,), "objective": (), "transport": ()}

        def filled(shape, values=None):
            array = np.zeros(shape, self.dtype)
            if values is not None:
                array[tuple(map(slice, np.shape(values)))] = values
            return array

        weights = {}
        for name in self.fields:
            if name.startswith("total"):
                given = [*cotangents.get(name, ()), *[None] * len(groups)]
                weights[name] = tuple(map(filled, groups, given))
            else:
                weights[name] = filled(shapes[name.split("_")[0]], cotangents.get(name))
        with jax.enable_x64(self.dtype == "float64"):
            return jax.device_get(_PULL_BACK[self.dtype](self, padded, weights, *self._options(tol, max_iter)))


_solve = optimised(Program._solve, static_argnums=0)


def _pull_back(program, padded, cotangents, *options):
    def fields(varied):
        solution = program._solve(padded | varied, *options)
        return {name: getattr(solution, name) for name in program.fields}, solution

    varied = padded if program.numbers == "all" else {"cost": padded["cost"]}
    _, pull_back, solution = jax.vjp(fields, varied, has_aux=True)
    (gradient,) = pull_back(cotangents)
    return solution, jax.tree.map(lambda x: np.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x, gradient)


# In float64 the optimiser takes up to a minute over one of these, and what they check is the formulas.
_PULL_BACK = {"float32": optimised(_pull_back, static_argnums=0), "float64": jax.jit(_pull_back, static_argnums=0)}


def folded(arguments, dtype=float):
    """The same problem with its mask and its prior in its cost."""
    prior = np.asarray(arguments.get("prior", 1), float)
    with np.errstate(all="ignore"):
        cost = arguments["cost"] - np.where(prior == 1, 0, arguments["epsilon"] * np.log(prior))
    cost = np.where(arguments.get("allowed", True) & (prior != 0), cost, inf).astype(dtype)
    return {name: value for name, value in arguments.items() if name not in ("allowed", "prior")} | {"cost": cost}


def cropped(solution, arguments):
    """The solution of a case, from that of its padded copy."""
    (m, n), counts = arguments["cost"].shape, [len(total["floor"]) for total in arguments.get("totals", ())]
    parts = {"plan": solution.plan[:m, :n]}
    for side, size in (("source", m), ("target", n)):
        parts |= {name: getattr(solution, name)[:size] for name in (f"{side}_marginal", f"{side}_potential")}
    for name in ("totals", "total_potentials"):
        parts[name] = tuple(sums[:count] for sums, count in zip(getattr(solution, name), counts, strict=False))
    return dataclasses.replace(solution, **parts)


def arguments_of(problem):
    """A dense problem as a case has it: NumPy arrays by name, and a dict for each total."""
    arguments = {name: np.asarray(value) for name in ARGUMENTS if (value := getattr(problem, name)) is not None}
    for total in problem.totals or ():
        arrays = {name: np.asarray(value) for name in OF_A_TOTAL if (value := getattr(total, name)) is not None}
        for name, absent in (("floor", -inf), ("capacity", inf)):
            bound = next(each for each in (total.exactly, getattr(total, name), absent) if each is not None)
            arrays[name] = np.broadcast_to(bound, total.count)
        arguments.setdefault("totals", []).append(arrays)
    return arguments


def solved(problem, **options):
    """`solve` of a small dense problem, for a test of something else. It compiles no program but the contract's."""
    arguments, programs = arguments_of(problem), ("flexible", "pairs", "everything")
    program = next(each for name in programs if (each := Program(name, problem.dtype.name)).takes(arguments))
    solution = program.solve(program.padded(arguments), **options)
    assert solution.converged or options
    return jax.device_put(cropped(solution, arguments))


def with_marks(core, others):
    """As a test's parameters. The README's command runs the core."""
    return [pytest.param(each, marks=[pytest.mark.slow] * (each not in core)) for each in dict.fromkeys(core + others)]


def gradient_of(problem, program, tol=None, **cotangents):
    """The gradient of a weighted sum of the solution's fields, and the solution. Both keep the padding."""
    solution, gradient = program.pull_back(program.padded(arguments_of(problem)), cotangents, tol)
    return gradient, solution
