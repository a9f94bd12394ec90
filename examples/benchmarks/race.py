"""Finding the fastest of several solvers, and the fewest iterations at which its plan is right."""

import functools
import heapq

import numpy as np
from timing import timed

MOST_SECONDS = 60
# POT returns early after a numerical error, so more iterations need not take more time.
MOST_ITERATIONS = 1_000_000


def race(solvers, is_right):
    """The winner's name and iterations, or None. `is_right(plan)` is None for a plan that is not finite.

    Whichever solver has been quickest so far doubles its iterations, until none can still beat the best that is right.
    """
    queue, best, winner = [(0.0, name, 0) for name in solvers], MOST_SECONDS, None
    while queue and queue[0][0] < best:
        seconds, name, wrong = heapq.heappop(queue)
        solver = solvers[name]
        if wrong == 0:
            solver(1)
        # Go no further than the count at which it would clearly have lost.
        count = 4 if wrong == 0 else min(2 * wrong, int(wrong * 1.2 * best / seconds) + 1)
        seconds, plan = _attempt(solver, count)
        if verdict := is_right(plan):
            while count - wrong > max(1, count // 50) and seconds * wrong / count < 1.5 * best:
                time, plan = _attempt(solver, middle := (wrong + count) // 2)
                wrong, count, seconds = (wrong, middle, time) if is_right(plan) else (middle, count, seconds)
            if seconds < best:
                best, winner = seconds, (name, count)
        elif verdict is not None and count < MOST_ITERATIONS:
            heapq.heappush(queue, (seconds, name, count))
    return winner


def _attempt(solver, iterations):
    run = functools.partial(solver, iterations)
    with np.errstate(all="ignore"):
        seconds, plan = timed(run)
        return min([seconds] + [timed(run)[0] for _ in range(min(10, int(0.1 / seconds)))]), plan
