"""Reference derivatives in 80 decimal digits, which weak links cannot outrun. No code is shared with jzot.

Newton's method solves the optimality conditions for both sides at once, and their adjoint gives the gradient.
An infinite gamma stands as a huge one, far larger for the sources, so that rounded totals need not agree.
"""

import decimal

import numpy as np

_CONTEXT = decimal.Context(prec=80, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_exp, _log = (np.frompyfunc(function, 1, 1) for function in (_CONTEXT.exp, _CONTEXT.ln))


def _decimals(values):
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(values, float))


def _solve_laplacian(links, own, rhs):
    """Solve `[[diag(row sums), links], [links.T, diag(column sums)]] + diag(own)` by Gaussian elimination."""
    m, n = links.shape
    if m < n:
        return np.roll(_solve_laplacian(links.T, np.roll(own, n), np.roll(rhs, n)), m)
    rows = links.sum(1) + own[:m]
    shares = links.T / rows
    system = np.column_stack([np.diag(links.sum(0) + own[m:]) - shares @ links, rhs[m:] - shares @ rhs[:m]])
    for k in range(n):
        system[k, k:] /= system[k, k]
        others = np.arange(n) != k
        system[others, k:] -= np.outer(system[others, k], system[k, k:])
    return np.concatenate([(rhs[:m] - links @ system[:, n]) / rows, system[:, n]])


def _given(arguments, name, default, shape):
    return np.broadcast_to(np.asarray(default if arguments.get(name) is None else arguments[name], float), shape)


class Reference:
    """The optimum of a dense problem, from a guess at both sides' potentials. Each mass needs an allowed pair."""

    def __init__(self, arguments, source_potential, target_potential):
        m, n = shape = np.shape(arguments["cost"])

        def both(name, default):
            sides = _given(arguments, f"source_{name}", default, m), _given(arguments, name, default, n)
            return _decimals(np.concatenate(sides))

        with decimal.localcontext(_CONTEXT):
            epsilon, mass = _decimals(arguments["epsilon"]), _decimals(np.r_[arguments["source"], arguments["target"]])
            huge = _decimals(np.repeat([1e40, 1e22], shape))
            gamma = np.clip(both("gamma", np.inf), 1 / huge, huge)
            log_mass, log_floor, log_capacity = _log(mass), _log(both("floor", 0)), _log(both("capacity", np.inf))
            cost = np.where(_given(arguments, "allowed", 1, shape), arguments["cost"], np.inf)
            kernel = _exp(-_decimals(cost) / epsilon)
            room = _decimals(np.where(cost < np.inf, _given(arguments, "pair_capacity", np.inf, shape), np.inf))
            potential = _decimals(np.r_[source_potential, target_potential]) / epsilon

            for _ in range(3000):
                uncapped = kernel * np.outer(*np.split(_exp(potential), [m]))
                plan = np.minimum(uncapped, room)
                links, total = np.where(plan < room, plan, 0), np.r_[plan.sum(1), plan.sum(0)]
                log_total = _log(total)
                unlimited = (gamma * log_mass + log_total - potential) / (1 + gamma)
                low, high = unlimited < log_floor, unlimited > log_capacity
                wanted = np.where(low, log_floor, np.where(high, log_capacity, log_mass - potential / gamma))
                own = total / np.where(low | high, huge, gamma)
                step = _solve_laplacian(links, own, total * (wanted - log_total))
                change, full = step[:m, None] + step[m:], plan >= room
                longest = abs(change)[links > 0].max(initial=0)
                if longest < 1e-6:
                    break
                # No flow grows by more than the linear model says, and no full pair falls far below its capacity.
                falls = -change[full] / (1 + _log(uncapped[full] / room[full]))
                potential += step / falls.max(initial=longest / _log(1 + longest))
            else:
                raise ArithmeticError("The reference did not converge.")
            self.epsilon, self.links, self.own, self.yields = epsilon, links, own, total / mass
        self.full, self.low, self.high = full, low, high

    def gradient(self, plan_weights=0, potential_weights=0):
        """That of `sum(plan_weights * plan) + sum(potential_weights * target_potential)`, by the argument's name."""
        m, links = len(self.links), self.links
        with decimal.localcontext(_CONTEXT):
            weights, extra = _decimals(plan_weights), self.epsilon * _decimals(potential_weights)
            price = _solve_laplacian(links, self.own, np.r_[(weights * links).sum(1), (weights * links).sum(0) + extra])
            net = weights - price[:m, None] - price[m:]
            found = {"cost": -links * net / self.epsilon, "pair_capacity": np.where(self.full, net, 0)}
            for names, values in (
                (("source", "target"), np.where(self.low | self.high, 0, price * self.yields)),
                (("source_floor", "floor"), np.where(self.low, price, 0)),
                (("source_capacity", "capacity"), np.where(self.high, price, 0)),
            ):
                found |= zip(names, np.split(values, [m]), strict=True)
        return {name: values.astype(float) for name, values in found.items()}
