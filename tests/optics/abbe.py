"""The slow, plain imaging that the fast path is held to."""

import numpy as np


def brightness(source, y, x):
    if source.shape == "array":
        return np.array(source.intensity)[tuple(((v + 1) / 2 * len(source.intensity)).astype(int) for v in (y, x))]
    ring = (np.hypot(y, x) >= source.sigma_inner) & (np.hypot(y, x) <= source.sigma_outer)
    if source.shape in ("circular", "annular"):
        return ring * 1.0
    period, first = (180, 0) if source.shape == "dipole" else (90, 45)
    off_axis = (np.degrees(np.arctan2(y, x)) - first - source.rotation_deg + period / 2) % period - period / 2
    return ring * (abs(off_axis) <= source.opening_deg / 2)


def abbe(mask, pixel_nm, optics, defocus_nm, across=240):
    """The textbook sum: one coherent image for each point of a fine square grid over the source."""
    y, x = np.meshgrid(*[(2 * np.arange(across) + 1) / across - 1] * 2, indexing="ij")
    weight = brightness(optics.source, y, x)
    cutoff, k = optics.numerical_aperture / optics.wavelength_nm, optics.immersion_index / optics.wavelength_nm
    frequency = np.fft.fftfreq(len(mask), pixel_nm)
    frequency = frequency[abs(frequency) <= 2 * cutoff]  # no source point brings a higher one into the lens
    waves = np.exp(2j * np.pi * np.outer(np.arange(len(mask)) * pixel_nm, frequency))
    spectrum, image = waves.conj().T @ mask @ waves.conj() / mask.size, np.zeros(mask.shape)
    points = np.stack([y, x, weight], -1)[weight > 0]
    for sy, sx, w in (batch.T[:, :, None, None] for batch in np.array_split(points, 100)):
        f2 = (frequency[:, None] + sy * cutoff) ** 2 + (frequency + sx * cutoff) ** 2
        lens = (f2 <= cutoff**2) * np.exp(2j * np.pi * defocus_nm * np.sqrt(np.maximum(k**2 - f2, 0)))
        fields = np.tensordot(np.tensordot(np.sqrt(w) * spectrum * lens, waves, (1, 1)), waves, (1, 1))
        image += (fields.real**2 + fields.imag**2).sum(0)
    return image / weight.sum()
