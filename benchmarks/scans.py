"""Generated scans of the kinds that mislead a threshold, each with what is true of it."""

import numpy as np
from scipy import ndimage


def rod(shape, centre, direction, radius, length=np.inf):
    """From 0 to 1, with an edge one voxel wide."""
    unit = np.divide(direction, np.linalg.norm(direction))
    offsets = [
        line - at for line, at in zip(np.ogrid[tuple(map(slice, shape))], centre, strict=True)
    ]
    along = sum(offset * part for offset, part in zip(offsets, unit, strict=True))
    across = np.sqrt(np.maximum(sum(offset**2 for offset in offsets) - along**2, 0))
    return (np.clip(radius + 0.5 - across, 0, 1) * (abs(along) <= length / 2)).astype("f4")


def ball(shape, centre, radius):
    lines = zip(np.ogrid[tuple(map(slice, shape))], centre, strict=True)
    return np.clip(radius + 0.5 - np.sqrt(sum((line - at) ** 2 for line, at in lines)), 0, 1)


def imaged(solid, noise=0.1, blur=0.7, seed=0):
    blurred = ndimage.gaussian_filter(np.asarray(solid, "f4"), blur)
    return np.random.default_rng(seed).normal(blurred, noise).astype("f4")


def composite(shape, fraction, radius, seed=0, azimuth=30, scatter=0.4):
    """Fibres in the y–x plane, added until they fill the `fraction`. More of it keeps the first."""
    rng, filled = np.random.default_rng(seed), np.zeros(shape, bool)
    reach = int(np.ceil(radius))
    around = np.argwhere(np.ones((2 * reach + 3,) * len(shape))) - reach - 1
    while filled.mean() < fraction:
        angle = np.radians(azimuth) + rng.normal(0, scatter)
        unit = np.array([rng.normal(0, scatter / 4), np.sin(angle), np.cos(angle)])[-len(shape) :]
        half = min(12 * radius, max(shape) / 2)
        steps = np.arange(-half, half, max(radius / 4, 0.5))[:, None] * unit / np.linalg.norm(unit)
        for centre in rng.uniform(0, shape) + steps:
            near = np.rint(centre).astype(int) + around
            filled[tuple((near[np.sum((near - centre) ** 2, axis=1) < radius**2] % shape).T)] = True
    return filled


def sponge(shape, fraction, grain=3.0, seed=0, along=None):
    """A thresholded Gaussian field, like bone. It is twice as long `along` a direction."""
    waves = np.array(np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij"))
    squares = np.sum(waves**2, axis=0)
    if along is not None:
        squares += 3 * np.tensordot(np.divide(along, np.linalg.norm(along)), waves, 1) ** 2
    noise = np.fft.fftn(np.random.default_rng(seed).normal(size=shape))
    field = np.fft.ifftn(noise * np.exp(-(grain**2) * squares / 2)).real
    return field > np.quantile(field, 1 - fraction)


def radii(shape):
    """From the middle of the y–x plane, as a share of half its shorter side."""
    y, x = (np.arange(n) - (n - 1) / 2 for n in shape[-2:])
    return np.broadcast_to(np.hypot(y[:, None], x) / (min(shape[-2:]) / 2), shape)


def vessel_among_capillaries(radius, seed=0):
    """The capillaries, which run along x, and the vessel, which runs along y."""
    shape, tilt = (96, 96, 96), np.random.default_rng(seed).uniform(0, 0.1)
    places = [(z, y, 48) for z in (8, 20, 76, 88) for y in range(8, 96, 16)]
    thin = np.max([rod(shape, place, (0, tilt, 1), 2) for place in places], axis=0)
    return thin, rod(shape, (48, 48, 48), (0, 1, tilt), radius)


def cell(angle, contrast, seed=0, half_axes=(30, 62)):
    """Photon counts of stress fibres a share `contrast` above the cytoplasm; and the cell."""
    y, x = np.indices((140, 140)) - 70
    inside = (y / half_axes[0]) ** 2 + (x / half_axes[1]) ** 2 < 1
    across = y * np.cos(np.radians(angle)) - x * np.sin(np.radians(angle))
    fibres = np.exp(-((across % 11 - 5.5) ** 2) / 3.4)
    clean = ndimage.gaussian_filter(200 * inside * (1 + contrast * fibres), 0.8) + 10
    return np.random.default_rng(seed).poisson(clean).astype("u2"), inside


def axons_and_cells(seed=0):
    """Twenty axons at an azimuth of 30°, and six round cell bodies."""
    shape, along = (64, 96, 96), np.array([0, 0.5, 0.75**0.5])
    across = np.array([0, along[2], -along[1]])
    places = [(z, 48, 48) + s * across for z in range(8, 64, 12) for s in (-33, -11, 11, 33)]
    centres = np.random.default_rng(seed).uniform(8, np.subtract(shape, 8), (6, 3))
    axons = np.max([rod(shape, place, along, 1.8) for place in places], axis=0)
    return axons, np.max([ball(shape, centre, 6) for centre in centres], axis=0)


def fibre_mat(count=30, radii=(4, 4), seed=0):
    """As an SEM shows it: nearer fibres are brighter, with bright rims. And what they cover."""
    rng, shape = np.random.default_rng(seed), (448, 512)
    image, cover = np.full(shape, 30.0), np.zeros(shape)
    for depth in np.arange(count) / count:
        angle, radius = np.radians(rng.normal(50, 25)), rng.uniform(*radii)
        place = shape, rng.uniform(0, shape), (np.sin(angle), np.cos(angle))
        body, core = rod(*place, radius), rod(*place, radius - 1.2)
        image = image * (1 - body) + (80 + 100 * depth) * (1.25 * body - 0.25 * core)
        cover = np.maximum(cover, body)
    return imaged(image, 6, seed=seed), cover > 0.5


def weave(shape=(64, 128, 128), seed=0):
    """Tows of unresolved fibres along x and along y, with dark gaps that all run along x."""
    rng, (z, y, _) = np.random.default_rng(seed), np.indices(shape)
    tows = [ndimage.gaussian_filter(rng.normal(size=shape), s) for s in ((1, 1, 12), (1, 12, 1))]
    texture = np.where(z // 32 % 2, *(each / each.std() for each in tows))
    gaps = np.hypot(z % 64 - 48, y % 16 - 8) < 3.5
    return imaged(np.where(gaps, 0, 1 + 0.05 * texture), 0.01, 0.5, seed)


def with_rings(image, deviation, seed=0):
    """Plus rings around the middle, which differ from slice to slice."""
    distances = radii(image.shape[-2:]) * min(image.shape[-2:]) / 2
    rng, lines = np.random.default_rng(seed), np.arange(max(image.shape))
    planes = range(image.size // distances.size)
    rings = [np.interp(distances, lines, rng.normal(0, deviation, len(lines))) for _ in planes]
    return image + np.reshape(rings, image.shape).astype("f4")


def dice(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())
