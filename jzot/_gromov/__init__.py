"""Fused Gromov-Wasserstein, as a loop of calls to `solve`."""

from jzot._gromov.entry import gromov_wasserstein

__all__ = ["gromov_wasserstein"]
