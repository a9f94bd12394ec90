"""Whether any plan meets the hard constraints, answered exactly on the host."""

from jzot._diagnose.diagnosis import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
