"""Reference derivatives in 80 decimal digits, which weak links cannot outrun. No code is shared with jzot.

Newton's method solves the optimality conditions for all potentials at once, and their adjoint gives the gradient.
An infinite gamma stands as a huge one, far larger for the sources, so that rounded masses need not agree.
"""

import decimal

import numpy as np

_CONTEXT = decimal.Context(prec=80, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_exp, _log = (np.frompyfunc(function, 1, 1) for function in (_CONTEXT.exp, _CONTEXT.ln))


def _decimals(values):
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(values, float))


def _given(arguments, name, default, shape):
    return np.broadcast_to(np.asarray(default if arguments.get(name) is None else arguments[name], float), shape)


def _factor(matrix, order):
    """Gaussian elimination of a symmetric matrix, which skips its zeros. Returns the function that solves with it."""
    steps, left = [], np.ones(len(matrix), bool)
    for pivot in order:
        left[pivot] = False
        others = np.flatnonzero(left & matrix[pivot].astype(bool))
        shares = matrix[pivot, others] / matrix[pivot, pivot]
        matrix[np.ix_(others, others)] -= np.outer(shares, matrix[pivot, others])
        steps.append((pivot, others, shares))

    def solve(rhs):
        x = rhs.copy()
        for pivot, others, shares in steps:
            x[others] -= shares * x[pivot]
        for pivot, others, shares in reversed(steps):
            x[pivot] = x[pivot] / matrix[pivot, pivot] - shares @ x[others]
        return x

    return solve


class Reference:
    """The optimum of a dense problem, from a solution that is near it. Each mass needs an allowed pair.

    The problem is given as in `families.draw`. The potentials are one vector: the sources', the targets', the groups'.
    """

    def __init__(self, arguments, near):
        m, n = self.shape = np.shape(arguments["cost"])
        cost = np.where(_given(arguments, "allowed", 1, self.shape), arguments["cost"], np.inf)
        self.pairs = rows, columns = np.nonzero(cost < np.inf)
        totals = arguments.get("totals", ())
        # Bounds that repeat each other but for rounding must not hold the plan to that rounding.
        self.give = float(np.finfo(cost.dtype).eps) ** 1.3
        self.splits = np.cumsum([m, n, *(len(total["floor"]) for total in totals)])

        # A pair's exponent has a term for each of its ends: its source, its target, and a group of each total.
        ends = [(rows, 1), (m + columns, 1)]
        for first, total in zip(self.splits[1:], totals, strict=False):
            groups = self._at_pairs(total, "groups", 0).astype(int)
            ends.append((first + groups.clip(0), np.where(groups >= 0, self._at_pairs(total, "weights", 1), 0)))
        self.ends = [(index, _decimals(weights)) for index, weights in ends]

        def both(name, default):
            return _decimals(
                np.r_[_given(arguments, f"source_{name}", default, m), _given(arguments, name, default, n)]
            )

        with decimal.localcontext(_CONTEXT):
            self.epsilon = _decimals(arguments["epsilon"])
            self.huge = _decimals(np.repeat([1e40, 1e22], self.shape))
            self.gamma = np.clip(both("gamma", np.inf), 1 / self.huge, self.huge)
            self.mass = _decimals(np.r_[arguments["source"], arguments["target"]])
            self.logs = _log(self.mass), _log(both("floor", 0)), _log(both("capacity", np.inf))
            self.bounds = [
                _decimals(np.concatenate([[], *(each[x] for each in totals)])) for x in ("floor", "capacity")
            ]
            prior = _decimals(self._at_pairs(arguments, "prior", 1))
            kernel = prior * _exp(-_decimals(cost[self.pairs]) / self.epsilon)
            limits = [_decimals(self._at_pairs(arguments, *x)) for x in (("pair_floor", 0), ("pair_capacity", np.inf))]
            guess = np.concatenate(
                [near.source_potential, near.target_potential, *near.total_potentials[: len(totals)]]
            )
            self._newton(kernel, limits, _decimals(guess) / self.epsilon)

    def _at_pairs(self, arguments, name, default):
        return _given(arguments, name, default, self.shape)[self.pairs]

    def _gather(self, potential, ends=np.s_[:]):
        return sum(weights * potential[index] for index, weights in self.ends[ends])

    def _scatter(self, values, power=1):
        sums = _decimals(np.zeros(self.splits[-1]))
        for index, weights in self.ends:
            np.add.at(sums, index, values * weights**power)
        return sums

    def _solver(self, own):
        """For the Hessian of the dual, whose diagonal has `own` beside what the pairs give it."""
        matrix = np.diag(own)
        for index, weights in self.ends:
            for other, others_weights in self.ends:
                np.add.at(matrix, (index, other), self.links * weights * others_weights)
        sides = np.split(np.arange(len(own)), self.splits[:2])
        return _factor(matrix, np.concatenate([*sorted(sides[:2], key=len, reverse=True), sides[2]]))

    def _sides(self, potential, marginal):
        """Which are at their floor or capacity, their own part of the diagonal, and what they lack."""
        (log_mass, log_floor, log_capacity), log_marginal = self.logs, _log(marginal)
        unlimited = (self.gamma * log_mass + log_marginal - potential) / (1 + self.gamma)
        low, high = unlimited < log_floor, unlimited > log_capacity
        wanted = np.where(low, log_floor, np.where(high, log_capacity, log_mass - potential / self.gamma))
        return low, high, marginal / np.where(low | high, self.huge, self.gamma), marginal * (wanted - log_marginal)

    def _groups(self, potential, guess, sums, squares):
        """Likewise. A group that binds has next to no give, and the others are held at a potential of 0."""
        (floor, capacity), squares = self.bounds, np.where(squares > 0, squares, 1)
        low, high = sums - squares * potential < floor, sums - squares * potential > capacity
        own = squares * _decimals(np.where(low | high, self.give, 1e40))
        lack = np.where(low | high, np.where(low, floor, capacity) - sums + own * guess, 0)
        return low, high, own, lack - own * potential

    def _newton(self, kernel, limits, potential):
        (rows, _), (columns, _), *_ = self.ends
        sides, groups = np.s_[: self.splits[1]], np.s_[self.splits[1] :]
        guess = potential[groups]
        for _ in range(1000):
            scalings = _exp(potential[sides])
            unclipped = kernel * scalings[rows] * scalings[columns] * _exp(self._gather(potential, np.s_[2:]))
            self.flows = np.clip(unclipped, *limits)
            self.floored, self.full = unclipped < limits[0], unclipped >= limits[1]
            self.links, sums = np.where(self.floored | self.full, 0, self.flows), self._scatter(self.flows)
            of_groups = self._groups(potential[groups], guess, sums[groups], self._scatter(self.flows, 2)[groups])
            parts = zip(self._sides(potential[sides], sums[sides]), of_groups, strict=True)
            self.low, self.high, self.own, lack = map(np.concatenate, parts)
            self.solve, self.yields = self._solver(self.own), sums[sides] / self.mass
            change = self._gather(step := self.solve(lack))
            longest = abs(change)[self.links > 0].max(initial=0)
            if longest < 1e-6:
                nearness = np.minimum(*(abs(_log(sums[sides]) - limit) for limit in self.logs[1:]))
                idle = ~(self.low | self.high)[sides] & (self.gamma < self.huge)
                self.has_no_room = (nearness[idle] < 1e-6).any()
                return
            # No flow grows by more than the linear model says, and no pair at a limit goes far inside it.
            held = self.floored | self.full
            inward = np.where(self.full, -change, change)[held] / (1 + abs(_log(unclipped[held] / self.flows[held])))
            potential = potential + step / inward.max(initial=longest / _log(1 + longest))
        raise ArithmeticError("The reference did not converge.")

    def _matrix(self, values):
        matrix = np.zeros(self.shape)
        matrix[self.pairs] = values
        return matrix

    @property
    def plan(self):
        return self._matrix(self.flows)

    def gradient(self, plan_weights=0, potential_weights=0):
        """That of `sum(plan_weights * plan) + sum(potential_weights * target_potential)`, by the argument's name.

        That in a total's bounds is named as in `totals[0].floor`. Entries that have no one right value are NaN:
        where bounds repeat each other or the masses, or where an idle limit has no room to spare.
        """
        sides = self.splits[1]
        with decimal.localcontext(_CONTEXT):
            weights = _decimals(np.broadcast_to(plan_weights, self.shape)[self.pairs])
            rhs = self._scatter(weights * self.links)
            rhs[self.splits[0] : sides] += self.epsilon * _decimals(potential_weights)
            found = self._gradient(weights, self.solve(rhs))
            if len(self.own) > sides:  # such an entry depends on how firm each group is taken to be
                firmness = _decimals(np.r_[np.ones(sides), 2 + np.arange(len(self.own) - sides)])
                other = self._gradient(weights, self._solver(self.own * firmness)(rhs))
                found = {name: np.where(np.isclose(x, other[name], 1e-4, 1e-9), x, np.nan) for name, x in found.items()}
                if np.isnan(found["cost"]).mean() > 0.01:
                    found["cost"] *= np.nan
            if self.has_no_room:
                found = {name: values if name == "cost" else values * np.nan for name, values in found.items()}
        return found

    def _gradient(self, weights, price):
        net = weights - self._gather(price)
        found = {
            "cost": self._matrix(-self.links * net / self.epsilon),
            "pair_floor": self._matrix(np.where(self.floored, net, 0)),
            "pair_capacity": self._matrix(np.where(self.full, net, 0)),
        }
        prefixes = "source_", "", *(f"totals[{index}]." for index in range(len(self.splits) - 2))
        for name, binds in (("floor", self.low), ("capacity", self.high)):
            parts = np.split(np.where(binds, price, 0).astype(float), self.splits[:-1])
            found |= {prefix + name: part for prefix, part in zip(prefixes, parts, strict=True)}
        masses = np.where(self.low | self.high, 0, price)[: self.splits[1]] * self.yields
        return found | dict(zip(("source", "target"), np.split(masses.astype(float), self.splits[:1]), strict=True))
