"""What a flux power spectrum's coordinates and the quantities that are measured with it are called."""

import math

from orchestrator.blocks import Block, Labels

MEASURED = {"T0": ("K", "$T_0$"), "gamma": ("", r"$\gamma$"), "lambda_P": ("kpc", r"$\lambda_P$")}  # unit, LaTeX


def flux_power_labels(blocks: list[Block]) -> Labels | None:
    """None unless they are P(k) in km/s at k in s/km."""
    if not (all("k" in block.axes for block in blocks) and sum(sum(block.values) for block in blocks) > 0):
        return None
    factors = [k / math.pi for block in blocks for k in block.axes["k"]]
    return Labels(("k [s/km]", "P [km/s]"), ("$k$ [s/km]", r"$k\,P(k)\,/\,\pi$"), factors)
