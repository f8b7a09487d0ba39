"""Cramér-Rao bounds of simulated observations."""

from paracal.bounds.cramer_rao import Bounds, bound

__all__ = ["Bounds", "bound"]
