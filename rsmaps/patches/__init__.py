"""Piecewise polynomials as plain arrays: all that builders and queries share."""

from rsmaps.patches.piecewise import Patches

__all__ = ["Patches"]
