"""What the flows can say about the parameters: which combinations move the plan, and which have no finite best."""

from typing import Any, NamedTuple

import numpy as np

from jzot._fit.linearisation import Linearisation
from jzot._fit.parameters import namespace
from jzot._inputs.arrays import Numbers

# Where a fit has followed a separating change, the plan gives its pairs less than this share of the observed total.
FAINT = 1e-4


def resolution(dtype: Any) -> float:
    """The least effect on the log plan, as a share of its gross size, that stands out from rounding."""
    return 1e-6 if dtype == np.float64 else 1e-4


class Effects(NamedTuple):
    """Combinations of parameters whose effects on the log plan are uncorrelated, under the pairs' weights."""

    unit: Numbers  # for each parameter, the change whose gross effect is 1
    directions: Numbers  # orthonormal columns, in those units
    sizes: Numbers  # the root mean square effect of each
    least: float | Numbers  # the size up to which an effect counts as none

    @classmethod
    def of(cls, local: Linearisation, least: float) -> "Effects":
        xp = namespace(local)
        unit = 1 / xp.where(local.gross > 0, local.gross, 1)
        sizes, directions = spectrum(triangle(xp.sqrt(local.weights)[:, None] * local.jacobian) * unit[None])
        return cls(unit, directions, sizes, xp.asarray(least, sizes.dtype))

    @property
    def visible(self) -> Numbers:
        return self.sizes > self.least

    @property
    def basis(self) -> Numbers:
        """Changes of the parameters with orthonormal effects, and a column of zeros for each direction with none."""
        xp = namespace(self)
        lengths = xp.where(self.visible, 1 / xp.where(self.visible, self.sizes, 1), 0)
        return self.unit[:, None] * self.directions * lengths[None]

    @property
    def blind(self) -> Numbers:
        """The directions with no effect, and a column of zeros for each of the others."""
        return namespace(self).where(self.visible[None], 0, self.directions)

    @property
    def tangled(self) -> Numbers:
        """Which parameters take part in a direction with no effect."""
        return namespace(self).linalg.norm(self.blind, axis=1) > 100 * self.least

    def drowned(self, local: Linearisation) -> Numbers:
        """Which parameters have an effect that rounding spoils or hides, beside a large offset or far larger flows."""
        if namespace(self) is np and not (local.hidden.any() or self.tangled.any()):  # as for most, at no cost
            return np.full(len(self.unit), local.outcome.rounding > 1e-3)
        # Hidden flows may be all that links two parts of the plan. Then rounding decides how they share their misfit.
        doubtful = local.hidden.astype(bool) & (abs(local.fitted - local.observed) > 0.01 * local.observed)
        spoilt = namespace(self).where(doubtful, local.weights, 0) @ (local.jacobian @ self.basis) ** 2 > 0.25
        spoilt = ((namespace(self).abs(self.directions) > 0.1) & spoilt[None]).any(axis=1)
        return spoilt | (local.outcome.rounding > 1e-3) | (self.tangled & self._real(local))

    def _real(self, local: Linearisation) -> Numbers:
        """Whether an effect that counts as none is more than rounding: the loss has a slope, or a small flow moves."""
        xp, misfit = namespace(self), local.fitted - local.observed
        slopes, size = self.blind @ ((misfit @ local.jacobian * self.unit) @ self.blind), abs(misfit).sum() + self.least
        # A feature of any dtype may once have been rounded to float32, but only by a small share of its spread.
        # The solver's own errors shift the potentials, which gives a slope only as far as the totals differ.
        noise = xp.minimum(2.4e-7 * size + self.least * local.unmet, 1e-3 * local.spread.min(axis=0) * self.unit * size)
        # A constant may be all that is left of a feature, if it is so large that it has no digits for units.
        flattened = ~local.spread.any(axis=0) & (local.gross * xp.finfo(local.outcome.rounding.dtype).eps > 1)
        moved = (abs(local.jacobian @ (self.unit * self.blind.sum(axis=1))) > 0.1) & ~local.hidden.astype(bool)
        return (local.spread.all(axis=0) & (abs(slopes) > noise)) | flattened | (moved & (local.observed > 0)).any()


class Separation(NamedTuple):
    """Some change of the `parameters` lowers the plan on `pairs` with no flow, and leaves it alone elsewhere.

    The likelihood then rises for ever along that change. Both fields are masks.
    """

    pairs: Numbers
    parameters: np.ndarray

    @classmethod
    def of(cls, local: Linearisation, least: float) -> "Separation":
        """`local` must be on the host, and taken where a fit has ended."""
        # A fit follows such a change until it is just out of sight, so look a little further.
        effects = Effects.of(local, least / 10)
        roots, seen, basis = np.sqrt(local.weights), local.observed > 0, effects.basis[:, effects.visible]
        orthonormal = roots[:, None] * (local.jacobian @ basis)
        none = cls(np.zeros(len(seen), bool), np.zeros(len(basis), bool))

        def confined_to(pairs: Numbers) -> tuple[Numbers, Numbers]:
            """The combinations of the basis whose effects lie on these pairs, and how much of each leaks out."""
            leaks, combinations = spectrum(orthonormal[~pairs])
            return combinations[:, leaks < 0.1], leaks[leaks < 0.1]

        # Of the changes that spare the observed flows, try the one that comes nearest to lowering the faint pairs by 1.
        candidates, _ = confined_to(~seen)
        if not candidates.size:
            return none
        wanted = np.where(~seen & (local.fitted < FAINT), -roots, 0)
        change = local.jacobian @ (basis @ candidates @ (wanted @ orthonormal @ candidates))
        proven = np.where(seen, abs(change), change)[roots > 0].max(initial=0) < 1e-3
        pairs = proven & ~seen & (change < -0.1)
        if not pairs.any():
            return none
        combinations, leaks = confined_to(pairs)
        shares = np.abs(basis @ combinations) / effects.unit[:, None]
        return cls(pairs, (shares > (1e-3 + 3 * leaks) * shares.max(axis=0)).any(axis=1))


def triangle(matrix: Numbers) -> Numbers:
    """A square R with `R.T @ R == matrix.T @ matrix`. Forming that product would lose half the digits."""
    xp = namespace(matrix)
    factor = xp.linalg.qr(matrix, mode="r")
    return xp.pad(factor, ((0, matrix.shape[1] - len(factor)), (0, 0)))


def spectrum(matrix: Numbers) -> tuple[Numbers, Numbers]:
    """The singular values, and the right singular vectors as columns."""
    _, values, vectors = namespace(matrix).linalg.svd(triangle(matrix))
    return values, vectors.T
