"""The Lyman-α forest: from gas to optical depth, flux and its power spectrum."""

from simkernels.lya.depth import optical_depth

__all__ = ["optical_depth"]
