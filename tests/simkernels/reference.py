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
    for _ in range(200):
        electrons = hydrogen * (1 - fraction) * (1 + 0.24 / 0.76 / 4)
        fraction = (
            fraction + recombination * electrons / (photoionisation + (recombination + collision) * electrons)
        ) / 2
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


def opacity(overdensity, temperature, fields):
    """The Gunn-Peterson optical depth, in cgs."""
    hubble = fields.hubble * 100 / 3.0857e19
    critical = 3 * hubble**2 / (8 * np.pi * 6.6743e-8)
    hydrogen = 0.76 * fields.omega_b * critical / 1.67353e-24 * (1 + fields.redshift) ** 3 * overdensity
    expansion = hubble * np.sqrt(fields.omega_m * (1 + fields.redshift) ** 3 + 1 - fields.omega_m)
    cross_section = np.pi * 4.80320e-10**2 / (9.10938e-28 * 2.99792e10) * 0.4164
    return cross_section * 1215.67e-8 * hydrogen * neutral_fraction(hydrogen, temperature) / expansion


def flux_power(fields, mean_flux, axis=2, temperature=None, stride=1):
    """k and P(k) of a whole box."""
    temperature = fields.temperature if temperature is None else temperature
    arrays = opacity(fields.density, temperature, fields), temperature, fields.velocity[axis]
    rows = [np.moveaxis(array, axis, 2)[::stride, ::stride].reshape(-1, array.shape[axis]) for array in arrays]
    return power(flux_at(optical_depth(*rows, fields.box_velocity(axis)), mean_flux), fields.box_velocity(axis))
