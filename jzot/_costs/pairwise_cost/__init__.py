"""A cost that is computed from points, and never stored."""

from jzot._costs.pairwise_cost.blockwise import PairwiseCost, PairwiseMatrix

__all__ = ["PairwiseCost", "PairwiseMatrix"]
