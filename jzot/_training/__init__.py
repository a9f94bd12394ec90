"""The tools that training code reaches for."""

from jzot._training.debiasing import Divergence, divergence
from jzot._training.distance import squared_distance
from jzot._training.sampling import sample
from jzot._training.scale import cost_scale

__all__ = ["Divergence", "cost_scale", "divergence", "sample", "squared_distance"]
