"""Which problems compile this folder at all."""

from jax import Array

from jzot._costs import call_compiled
from jzot._costs.forms import is_computed
from jzot._multiscale.probe import Probe
from jzot._multiscale.sample import sample_size
from jzot._problem import Problem, is_joint
from jzot._solver.dual.setup import Setup
from jzot._tools.pytrees import concrete
from jzot._tools.sharding import with_automatic_axes

FEWEST_PAIRS = 2**26
_LARGEST_SHARE, _LARGEST_SAMPLE = 1 / 32, 2**28  # of the pairs; a narrow problem would keep too many


def may_gain(problem: Problem, eager: bool) -> bool:
    """An eager call can tell an easy problem before it compiles."""
    if (
        not is_computed(problem)
        or is_joint(problem)
        or problem.pair_capacity is not None
        or not is_large(*problem.shape)
    ):
        return False
    values = concrete(problem) if eager else None
    return values is None or bool(call_compiled(_is_hard, values))


def is_large(m: int, n: int) -> bool:
    return m * n >= FEWEST_PAIRS and sample_size(m, n) <= min(_LARGEST_SHARE * m * n, _LARGEST_SAMPLE)


def _is_hard(problem: Problem) -> Array:
    def compute(problem: Problem) -> Array:
        return Probe.of(Setup.of(problem)).hard

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem)
