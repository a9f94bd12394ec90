"""Give each paper three reviewers, by their bids: the best assignment, and a lottery.

Nobody reviews a paper from their own lab, or takes fewer than two or more than six, and each paper gets a senior. In
the lottery no pair has a chance above a half, so a bid cannot secure a friend's paper. All data are generated.
"""

import argparse

import jax
import numpy as np
from matplotlib import pyplot

import jzot

BIDS = {"eager": 0, "willing": 1, "no bid": 3}  # and what each costs
REVIEWS, LEAST, MOST = 3, 2, 6


def conference(papers: int) -> jzot.Problem:
    rng, reviewers = np.random.default_rng(0), 2 * papers // 3
    topics, tastes = rng.normal(size=(papers, 4)), rng.normal(size=(reviewers, 4))
    interest = topics @ tastes.T + rng.normal(size=(papers, reviewers))
    # Each reviewer bids on the papers that interest them most.
    ranks = (-interest).argsort(axis=0).argsort(axis=0)
    cost = np.select([ranks < 5, ranks < 20], [BIDS["eager"], BIDS["willing"]], BIDS["no bid"])
    conflict = rng.integers(0, 20, (papers, 1)) == rng.integers(0, 20, reviewers)
    senior = np.arange(reviewers) % 3 == 0
    return jzot.Problem(
        cost,
        source=np.full(papers, REVIEWS),
        target=np.ones(reviewers),
        epsilon=0.05,
        gamma=0,
        allowed=~conflict,
        floor=LEAST,
        capacity=MOST,
        pair_capacity=1,
        totals=[jzot.Total(np.where(senior, np.arange(papers)[:, None], -1), floor=1)],
    )


def report(name: str, problem: jzot.Problem, whole: np.ndarray) -> None:
    seniors, loads = (whole * (problem.totals[0].groups >= 0)).sum(axis=1), whole.sum(axis=0)
    print(
        f"{name}: {np.sum(whole.sum(axis=1) != REVIEWS)} papers have the wrong number of reviewers, "
        f"{np.sum(seniors < 1)} lack a senior, and {np.sum((loads < LEAST) | (loads > MOST))} loads are out of bounds."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--papers", type=int, default=180)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--output", default="reviewers.png")
    arguments = parser.parse_args()

    problem = conference(arguments.papers)
    solution = jzot.solve(problem)
    rounded, best = np.round(solution.plan), np.asarray(jzot.assign(problem, solution))

    capped = problem.replace(pair_capacity=0.5)
    chances = jzot.solve(capped)
    keys = jax.random.split(jax.random.key(0), arguments.draws)
    draws = np.asarray(jax.vmap(lambda key: jzot.assign(capped, chances, key=key))(keys))

    assignments = {"Rounding each entry": rounded, "The best assignment": best, "One draw of the lottery": draws[0]}
    for name, whole in assignments.items():
        report(name, problem, whole)
    print(f"The highest chance of any pair is {chances.plan.max():.2f}.")
    print("The first paper's reviewers are", *np.flatnonzero(best[0]))

    figure, (counts, bids, odds) = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for place, (name, whole) in zip((-0.28, 0, 0.28), assignments.items(), strict=True):
        papers = np.bincount(whole.sum(axis=1).astype(int))
        counts.bar(np.arange(len(papers)) + place, papers, 0.28, label=name)
        bids.bar(np.arange(len(BIDS)) + place, [whole[problem.cost == cost].sum() for cost in BIDS.values()], 0.28)
    counts.set(
        title="Only assign gives every paper three", xlabel="reviewers", ylabel="papers", ylim=(0, 1.4 * len(best))
    )
    counts.locator_params(integer=True)
    counts.legend(loc="upper left")
    bids.set(title="The bids behind the reviews", ylabel="reviews", xticks=range(len(BIDS)), xticklabels=list(BIDS))
    odds.plot(np.ravel(chances.plan), draws.mean(axis=0).ravel(), ".", markersize=3, color="C2")
    odds.axline((0, 0), slope=1, color="black", linewidth=1)
    odds.set(title="Each pair's chance is the plan's", xlabel="the plan", ylabel=f"share of {arguments.draws} draws")
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
