"""Optical depth along periodic skewers. Lengths are in cells throughout.

Sixteen neighbouring cells are deposited together, one in each lane. At step d the cell in lane l of the group that
begins at cell i adds to pixel i + l + d. The sum for each i + d has a slot of its own, so every load and store is
aligned and none waits for the one before it; the slots are added along their diagonals once, at the end of a skewer.
"""

import math

from simkernels.kernels import lanes as v
from simkernels.kernels.lanes import Lanes, Mask, Pointer, inline
from simkernels.kernels.native import WIDTH

DOPPLER = 0.12845  # b/√T for hydrogen, in km/s/√K
LOG2_E = 1 / math.log(2)
DEPTH = 11.0  # a line is followed until it is exp(-DEPTH) of its peak, or of τ = 1 if that is less
RESTART = 32  # steps for which the Gaussian's recurrence is trusted; its error grows as their square
HUGE = 3e38


def deposit(
    opacity: Pointer,
    temperature: Pointer,
    velocity: Pointer,
    tau: Pointer,
    slots: Pointer,
    skewers: int,
    cells: int,
    cell_velocity: float,
) -> int:
    """Fill `tau`, or return 1 on meeting a value that is negative or not finite. `slots` is zero before and after."""
    for skewer in range(skewers):
        first, stop = skewer * cells, (skewer + 1) * cells
        for cell in range(0, cells, WIDTH):
            height = v.take(opacity, first + cell, stop, 0.0)
            heat = v.take(temperature, first + cell, stop, 0.0)
            speed = v.take(velocity, first + cell, stop, 0.0)
            valid = (height >= 0.0) & (height < HUGE) & (heat >= 0.0) & (heat < HUGE) & (v.absolute(speed) < HUGE)
            if v.some(v.negate(valid)):
                return 1
            # Beyond this width a line is flat around the box to 1e-6, so making it wider would change nothing.
            b = v.minimum(v.maximum(v.sqrt(heat) * (DOPPLER / cell_velocity), 1e-6), 1.2 * cells)
            shift = speed * (1 / cell_velocity)
            shift = v.minimum(v.maximum(shift - cells * v.nearest(shift * (1 / cells)), -cells), cells)
            _group(slots, cells, cell, height, b, shift)
        _collect(slots, cells, tau, first)
    return 0


@inline
def _group(slots: Pointer, cells: int, cell: int, height: Lanes, b: Lanes, shift: Lanes) -> None:
    """Deposit a group's lines: all at once if they are alike, and otherwise a few like ones at a time."""
    saturation = v.log2(v.maximum(height, 1.0)) * (1 / LOG2_E)
    variance = b * b + 1 / 6  # twice that of the line, with the cell's own width
    reach = v.sqrt(variance * (saturation + DEPTH))
    # The series in `_gaussians` is then within 3e-4 out to where the line's wings are thin.
    smooth = variance * variance * variance >= 11.0 + 1.2 * saturation * saturation * saturation
    waiting = height > 0.0
    while v.some(waiting):
        chosen = waiting
        low, high = _window(chosen, shift, reach)
        if v.some(chosen & (v.maximum(high - shift, shift - low) > 9.0 * b + v.where(smooth, 0.0, 12.0))):
            widest = v.largest(v.where(waiting, b, 0.0))
            centre = v.largest(v.where(waiting & (b >= widest), shift, -HUGE))
            chosen = waiting & (b + 1.0 >= 0.65 * (widest + 1.0)) & (v.absolute(shift - centre) <= 0.75 * widest + 2.0)
            low, high = _window(chosen, shift, reach)
        part = v.where(chosen, height, 0.0)
        if v.some(chosen & v.negate(smooth)):
            _slabs(slots, cells, cell, low, high, part, b, shift)
        else:
            # Idle lanes get a broad line in the middle, which cannot overflow or become subnormal.
            middle = (low + high + 1) >> 1
            offset = v.where(chosen, middle - shift, 0.0)
            _gaussians(
                slots, cells, cell + middle, middle - low, high - middle, part, v.where(chosen, variance, 1e12), offset
            )
        waiting = waiting & v.negate(chosen)


@inline
def _window(chosen: Mask, shift: Lanes, reach: Lanes) -> tuple[int, int]:
    """The first and last step at which any chosen line is felt."""
    low = -v.largest(v.where(chosen, reach - shift, -HUGE))
    high = v.largest(v.where(chosen, reach + shift, -HUGE))
    return math.floor(low + 0.5), math.floor(high + 0.5)


@inline
def _gaussians(
    slots: Pointer, cells: int, middle: int, below: int, above: int, height: Lanes, variance: Lanes, offset: Lanes
) -> None:
    """Lines wider than a cell: a Gaussian times the first term of the Edgeworth series for the cell's square edges.

    From one pixel to the next a Gaussian changes by a ratio that itself changes by a constant ratio, so two products
    stand in for an exponential. It is followed both ways from the middle, where it is far from underflowing.
    """
    inverse = 1.0 / variance
    peak = height * v.sqrt(inverse * (1 / math.pi))
    edge = peak * inverse * inverse * (1 / 720)
    c0, c2, c4 = peak - 3.0 * edge, 12.0 * edge * inverse, -4.0 * edge * inverse * inverse
    rate = inverse * -LOG2_E
    curvature = v.exp2(rate + rate)
    up = _wrap(middle, cells)
    down = _wrap(up - 1, cells)
    steps = max(below, above + 1)
    for done in range(0, steps, RESTART):
        x, y = offset + done, (done + 1) - offset
        rising, falling = v.exp2(rate * x * x), v.exp2(rate * y * y)
        rise, fall = v.exp2(rate * (x + x + 1.0)), v.exp2(rate * (y + y + 1.0))
        for _ in range(min(RESTART, steps - done)):
            _add(slots, up, rising * (c0 + x * x * (c2 + x * x * c4)))
            _add(slots, down, falling * (c0 + y * y * (c2 + y * y * c4)))
            x, rising, rise = x + 1.0, rising * rise, rise * curvature
            y, falling, fall = y + 1.0, falling * fall, fall * curvature
            up = up + 1 if up + 1 < cells else 0
            down = down - 1 if down > 0 else cells - 1


@inline
def _slabs(slots: Pointer, cells: int, cell: int, low: int, high: int, height: Lanes, b: Lanes, shift: Lanes) -> None:
    """Lines of any width, as differences of error functions. Their tails are kept apart from the step, for accuracy."""
    inverse = 1.0 / b
    x = (low - 0.5) - shift
    step, tail = v.copysign(0.5, x), v.copysign(v.half_erfc(v.absolute(x) * inverse), x)
    slot = _wrap(cell + low, cells)
    for pixel in range(low, high + 1):
        x = (pixel + 0.5) - shift
        next_step, next_tail = v.copysign(0.5, x), v.copysign(v.half_erfc(v.absolute(x) * inverse), x)
        _add(slots, slot, height * ((next_step - step) + (tail - next_tail)))
        step, tail = next_step, next_tail
        slot = slot + 1 if slot + 1 < cells else 0


@inline
def _wrap(index: int, cells: int) -> int:
    while index < 0:
        index += cells
    while index >= cells:
        index -= cells
    return index


@inline
def _add(slots: Pointer, slot: int, value: Lanes) -> None:
    index = (WIDTH + slot) * WIDTH  # after the empty slots that `_collect` starts on
    v.store(slots, index, v.load(slots, index) + value)


@inline
def _collect(slots: Pointer, cells: int, tau: Pointer, first: int) -> None:
    """Add up the slots into a skewer's pixels and empty them. The last cells' lanes run past the end, and wrap."""
    for pixel in range(0, cells + WIDTH, WIDTH):
        value = v.maximum(v.skewed_sum(slots, pixel * WIDTH), 0.0)
        v.put(tau, first + pixel, first + cells, value)
        for slot in range(pixel, pixel + WIDTH):
            v.store(slots, slot * WIDTH, v.spread(0.0))
        if pixel + WIDTH > cells:
            v.store(slots, 0, value)
            for lane in range(max(cells - pixel, 0), WIDTH):
                tau[first + _wrap(pixel + lane, cells)] += slots[lane]
            v.store(slots, 0, v.spread(0.0))
