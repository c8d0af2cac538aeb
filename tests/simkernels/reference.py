"""The analysis as plainly as it can be written, in double precision. It shares no code with the package."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc


def optical_depth(opacity, temperature, velocity, box_velocity):
    """Every cell's slab at every pixel, with as many periodic images as its line can reach."""
    opacity, temperature, velocity = (np.asarray(field, float) for field in (opacity, temperature, velocity))
    cells = opacity.shape[1]
    width = box_velocity / cells
    pixels = np.arange(cells) * width
    tau = np.zeros_like(opacity)
    for skewer in range(len(tau)):
        b = np.maximum(12.845 * np.sqrt(temperature[skewer] / 1e4), 1e-30)[:, None]
        distance = pixels - (pixels + velocity[skewer])[:, None]
        distance -= box_velocity * np.round(distance / box_velocity)
        images = int((7 * b.max() + width) / box_velocity + 0.5)
        for image in range(-images, images + 1):
            x = abs(distance + image * box_velocity)
            tau[skewer] += opacity[skewer] @ (erfc((x - width / 2) / b) - erfc((x + width / 2) / b)) / 2
    return tau


def neutral_fraction(hydrogen, temperature, photoionisation=1e-12):
    """By iterating the balance of rates. `hydrogen` is in cm⁻³, and helium gives one electron each."""
    low, high = np.sqrt(temperature / 3.148), np.sqrt(temperature / 7.036e5)
    recombination = 7.982e-11 / (low * (1 + low) ** 0.252 * (1 + high) ** 1.748)
    u = 157821 / temperature
    collision = 2.91e-8 * u**0.39 * np.exp(-u) / (0.232 + u)
    fraction = np.zeros_like(hydrogen)
    for _ in range(60):
        electrons = hydrogen * (1 - fraction) * (1 + 0.24 / 0.76 / 4)
        fraction = recombination * electrons / (photoionisation + (recombination + collision) * electrons)
    return fraction


def fit(overdensity, temperature):
    """T0 and gamma."""
    chosen = (abs(np.log10(overdensity)) < 0.5) & (temperature < 1e5)
    slope, intercept = np.polyfit(np.log10(overdensity[chosen]), np.log10(temperature[chosen]), 1)
    return 10**intercept, slope + 1


def flux_at(tau, mean_flux):
    log_scale = brentq(lambda s: np.exp(-np.exp(s) * tau).mean() - mean_flux, -40, 40, xtol=1e-12)
    return np.exp(-np.exp(log_scale) * tau)


def power(flux, box_velocity):
    """k and P(k) at the box's own modes."""
    cells = flux.shape[1]
    modes = np.fft.rfft(flux / flux.mean() - 1)[:, 1:]
    return 2 * np.pi * np.arange(1, cells // 2 + 1) / box_velocity, box_velocity * (abs(modes) ** 2).mean(0) / cells**2
