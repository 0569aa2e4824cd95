"""Experiments with a known answer. The tests assert on them, and `accuracy` reports them."""

from functools import partial
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data
from skimage.restoration import denoise_nl_means

import napari_coherence as nc

from . import phantoms


class Baseline(NamedTuple):
    """One of ITK's own tests, and the RMS difference in grey levels that is allowed."""

    source: str
    name: str
    model: str
    time: int
    threshold: float
    sigma: float
    limit: float

    def difference(self, model=None, like_itk=False):
        """`like_itk` takes the largest trace anew at each update, and leaves out a border of 4σ."""
        folder = phantoms.PUBLIC_DATA / "itk"
        image = iio.imread(folder / "input" / f"{self.source}.png")
        settings = {"model": model or self.model, "threshold": self.threshold, "sigma": self.sigma}
        # The ITK release behind the baselines integrates along x only, and truncates to uint8.
        for time in [1] * self.time if like_itk else [self.time]:
            image = nc.diffuse(
                image, time=time, rho=(0, 2), scheme="lbr", update_every=1, **settings
            )
        baseline = iio.imread(folder / "baseline" / f"{self.name}.png")
        inner = (slice(int(4 * self.sigma), -int(4 * self.sigma)),) * 2 if like_itk else ...
        return float(np.sqrt(np.mean((np.floor(image) - baseline)[inner] ** 2)))

    @property
    def rival(self):
        """The model that is most like this one."""
        pairs = {"itk-ced": "itk-cced", "itk-cced": "itk-ced", "itk-ceed": "itk-eed"}
        return pairs.get(self.model, "itk-ceed")


ITK_BASELINES = [
    Baseline("PacMan", "PacMan_cEED", "itk-ceed", 20, 0.05, 3, 2.5),
    Baseline("PacMan", "PacMan_cCED", "itk-cced", 20, 0.05, 3, 11),
    Baseline("PacMan", "PacMan_I", "itk-isotropic", 20, 0.05, 3, 3),
    Baseline("Triangle", "Triangle_cEED", "itk-ceed", 5, 0.03, 0.5, 3),
    Baseline("Triangle", "Triangle_EED", "itk-eed", 5, 0.03, 0.5, 3),
    Baseline("Oscillations_Noisy1", "Oscillations1_cCED", "itk-cced", 20, 0.05, 0.5, 7),
    Baseline("Oscillations_Noisy1", "Oscillations1_CED", "itk-ced", 20, 0.05, 0.5, 8),
]


def covariance_error(scheme, ndim):
    """How far a point's spread under a tilted tensor is from 2Dt, relative to the largest entry."""
    spacing, axis, time = (2, 1, 1.5)[:ndim], np.array([2, 3, -6][:ndim]) / 7, 3
    tensor = 0.1 * np.eye(ndim) + 0.9 * np.outer(axis, axis)
    point = np.pad(np.ones((1,) * ndim), 16)
    upper = tensor[np.triu_indices(ndim)]
    spread = nc.diffuse_linear(point, upper, time=time, step=0.02, scheme=scheme, spacing=spacing)
    places = phantoms.positions(point.shape, spacing).reshape(-1, ndim)
    covariance = places.T * spread.ravel() @ places
    return float(np.abs(covariance / (2 * time) - tensor).max() / tensor.max())


def ring_error(scheme, **settings):
    """The mean error on rings, where CED is exactly a Gaussian of variance 2αt (Welk 2006)."""
    image = phantoms.rings()
    recipe = nc.Recipe(
        scheme=scheme, sigma=0.5, rho=4, threshold=1, time=250, step=1 / 6, **settings
    )
    exact = ndimage.gaussian_filter(image, np.sqrt(2 * 0.001 * 250))
    return float(np.abs(nc.diffuse(image, recipe) - exact).mean())


def radius_error(spacing, start=20, end=10, edge=0):
    """How far a disc or ball is from r² = r₀² − 2(m − 1)t, in finest voxel sides.

    It is the most by which any voxel lies on the wrong side of the true outline. The edge is that
    many finest sides wide, and with 0 the image is binary.
    """
    shape = tuple(int(2 * (start + 8) / side) for side in spacing)
    radius = np.linalg.norm(phantoms.positions(shape, spacing) + 0.3, axis=-1)
    image = 1 / (1 + np.exp((radius - start) / edge)) if edge else radius < start
    time = (start**2 - end**2) / (2 * (len(spacing) - 1))
    inside = nc.curvature_flow(image, time=time, spacing=spacing) > 0.5
    return float(max(radius[inside].max() - end, end - radius[~inside].min(), 0))


COLOUR = nc.Recipe(sigma=0.5, rho=3, coverage=0.99, time=200)


def noisy_photograph(snr):
    clean = data.astronaut()[::2, ::2].astype(float)
    return clean, phantoms.with_noise(clean, np.sqrt(clean.var(axis=(0, 1)).mean() / snr))


def relative_variance(result, noisy):
    return float(result.var(axis=(0, 1)).mean() / noisy.var(axis=(0, 1)).mean())


def colour_gains(snr):
    """By what factor the squared error falls under a shared tensor, and channel by channel."""
    clean, noisy = noisy_photograph(snr)
    shared = nc.diffuse(noisy, COLOUR, snr=snr, channel_axis=-1)
    own = clean.var(axis=(0, 1)) / np.var(noisy - clean)
    separate = np.dstack([nc.diffuse(noisy[..., k], COLOUR, snr=own[k]) for k in range(3)])
    return [
        float(np.mean((noisy - clean) ** 2) / np.mean((r - clean) ** 2)) for r in (shared, separate)
    ]


def _frame(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]


def _sample(volume, places, spacing):
    """The values at physical places, given on the last axis."""
    indices = places / spacing + (np.array(volume.shape) - 1) / 2
    return ndimage.map_coordinates(volume, np.moveaxis(indices, -1, 0), order=1)


def fibre_counts(recipe, noise=0.2, kind="white", seed=0, spacing=(1, 1, 1)):
    """Gaps closed and pairs merged, of 18 thin fibres with gaps of 5, in pairs 5 voxels apart.

    Both are judged at half the fibres' own height. Without a recipe the input is counted.
    """
    frame, shape = _frame(seed), tuple(round(72 / side) for side in spacing)
    centres = np.array([(a, b) for a in (-14, 0, 14) for b in (-14, 0, 14)])
    axes = np.concatenate([np.add(centres, (side, 0)) for side in (-2.5, 2.5)])
    gaps = np.random.default_rng(seed).uniform(-10, 10, len(axes))
    local = phantoms.positions(shape, spacing) @ frame
    clean = sum(
        np.exp(-0.5 * np.sum((local[..., 1:] - axis) ** 2, axis=-1) / 1.1**2)
        * (np.abs(local[..., 0] - gap) > 2.5)
        for axis, gap in zip(axes, gaps, strict=True)
    )
    image = phantoms.with_noise(clean, noise, kind, seed)
    image = nc.diffuse(image, recipe, spacing=spacing) if recipe else image

    def along(axis):
        line = np.column_stack([np.arange(-18, 18.1, 0.5), np.tile(axis, (73, 1))])
        return _sample(image, line @ frame.T, spacing)

    half = np.median([along(axis) for axis in axes]) / 2
    return (
        sum(int(along(axis).min() > half) for axis in axes),
        sum(int(along(centre).max() > half) for centre in centres),
    )


def membrane_counts(recipe, noise=0.2, kind="white", seed=0, spacing=(1, 1, 1)):
    """Holes closed and places merged, of 20 holes 7 voxels wide in two shells 6 voxels apart."""
    shape, radii = tuple(round(76 / side) for side in spacing), (24, 30)
    heights, turns = np.linspace(-0.95, 0.95, 20), np.arange(20) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - heights**2)
    outwards = np.column_stack([heights, ring * np.cos(turns), ring * np.sin(turns)]) @ _frame(seed)
    holes = outwards * np.resize(radii, 20)[:, None]
    places = phantoms.positions(shape, spacing)
    distance = np.linalg.norm(places, axis=-1)
    clean = sum(np.exp(-0.5 * ((distance - radius) / 1.1) ** 2) for radius in radii)
    clean *= KDTree(holes).query(places)[0] > 3.5
    image = phantoms.with_noise(clean, noise, kind, seed)
    image = nc.diffuse(image, recipe, spacing=spacing) if recipe else image
    half = np.median(_sample(image, -holes, spacing)) / 2
    between = _sample(image, outwards * np.mean(radii), spacing)
    return int((_sample(image, holes, spacing) > half).sum()), int((between > half).sum())


def denoising_case(name, snr=1.0, kind="white"):
    """A clean 56³ volume, its noisy copy and the noise's deviation."""
    shape = (56,) * 3
    if name == "tubes":
        clean, signal = phantoms.tubes(shape, seed=11), 0.25  # a quarter of their peak
    else:
        clean = (
            phantoms.texture(shape, (3, -1, 2), seed=12)
            if name == "texture"
            else phantoms.real(name)
        )
        signal = clean.std()
    deviation = signal / np.sqrt(snr)
    return clean, phantoms.with_noise(clean, deviation, kind, seed=99), deviation


#: Fine structure that fills the image, as functions of a shape and a seed.
DENSE = {
    "tubes": lambda shape, seed: phantoms.tubes(shape, seed, 220 if shape[2:] else 90, 0.8),
    "foam": lambda shape, seed: phantoms.foam(shape, seed),
    "fine foam": lambda shape, seed: phantoms.foam(shape, seed, 5, 0.5),
    "membranes": lambda shape, seed: phantoms.membranes(shape, seed, 2),
    "grains": lambda shape, seed: phantoms.grains(shape, seed, 1.5),
    "parallel fibres": lambda shape, seed: phantoms.texture(
        shape, (3, -1, 2)[: len(shape)], seed, 1
    ),
    "crossing fibres": lambda shape, seed: sum(
        phantoms.texture(shape, axis[: len(shape)], seed + k, 0.8)
        for k, axis in enumerate([(3, -1, 2), (1, 2, 0)])
    ),
    "random field": lambda shape, seed: phantoms.blobs(shape, seed),
}


def gain(clean, share, kind="white", seed=0, **settings):
    """The dB that `denoise` gains under noise of that share of the range."""
    noisy = phantoms.with_noise(clean, share * np.ptp(clean), kind, seed)
    result = nc.diffuse(noisy, "denoise", **settings)
    return phantoms.psnr(result, clean) - phantoms.psnr(noisy, clean)


def real_noise(name):
    """Pairs of a noisy image and its reference, from one of the public sets."""

    def read(part):
        return tifffile.imread(phantoms.PUBLIC_DATA / "noise" / f"{name}_{part}.tif").astype(float)

    if name == "tirf":
        frames = read("frames")
        return [(frame, frames[2:].mean(axis=0)) for frame in frames[:2]]
    if name == "neutron":
        return [(read("even"), read("odd"))]
    pair = read("noisy"), read("reference")
    return list(zip(*pair, strict=True)) if name == "w2s" else [pair]


def fitted_psnr(function, pairs):
    """The mean PSNR of a filter, after fitting its gain and offset to each reference."""

    def one(result, reference):
        line = np.polyfit(result.ravel().astype(float), reference.ravel(), 1)
        return phantoms.psnr(np.polyval(line, result), reference)

    return float(np.mean([one(function(noisy), reference) for noisy, reference in pairs]))


def best_fitted_gaussian(pairs):
    """Each image at its own best width."""
    widths = 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 1.75, 2, 2.5, 3, 4
    filters = [partial(ndimage.gaussian_filter, sigma=width) for width in widths]
    return float(np.mean([max(fitted_psnr(f, [pair]) for f in filters) for pair in pairs]))


def best_gaussian(clean, noisy):
    widths = 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 2, 2.5
    return max(phantoms.psnr(ndimage.gaussian_filter(noisy, width), clean) for width in widths)


def best_non_local_means(clean, noisy, deviation):
    settings = (3, 0.6), (3, 0.9), (5, 0.4), (5, 0.6)  # patch size, and h in deviations
    return max(
        phantoms.psnr(denoise_nl_means(noisy, size, 4, h * deviation, sigma=deviation), clean)
        for size, h in settings
    )


def noise_left(recipe, ndim=3, kind="white", seed=0, spacing=None):
    """The share of pure noise's standard deviation that is left."""
    shape = (256, 256) if ndim == 2 else (56,) * 3
    if kind == "poisson":
        noise = np.random.default_rng(seed).poisson(3, shape).astype(float)
    else:
        noise = phantoms.with_noise(np.zeros(shape), 1, kind, seed)
    return float(nc.diffuse(noise, recipe, spacing=spacing).std() / noise.std())


def _scene(ndim, width, seed, spacing):
    """Places in a turned frame, the turn, and the voxel sides, for structure of that width."""
    spacing = spacing or (1,) * ndim
    side = (44 + 8 * width) * (1 if ndim == 3 else 2)
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
    shape = tuple(2 * round(side / h / 2) + 1 for h in spacing)
    return phantoms.positions(shape, spacing) @ turn, turn, spacing


def _rod(places, direction, width):
    squares = np.sum(places**2, axis=-1) - (places @ direction) ** 2
    return np.exp(-0.5 * squares / width**2)


def spot_kept(recipe, width, noise=0.1, kind="white", ndim=3, seed=0, spacing=None, beside=None):
    """The share of its peak that a Gaussian spot of deviation `width` keeps.

    With `beside`, two thin fibres pass that many voxels from the spot's edge at two deviations.
    The peak is summed over the spot's core, so that the noise of one voxel does not decide.
    """
    places, _, spacing = _scene(ndim, width, seed, spacing)
    spot = np.exp(-0.5 * np.sum(places**2, axis=-1) / width**2)
    clean, axes = spot, np.eye(ndim)
    for sign in (-1, 1) if beside else ():
        clean = clean + _rod(places + sign * (2 * width + beside) * axes[1], axes[0], 1.2)
    image = phantoms.with_noise(clean, noise, kind, seed) if noise else clean
    core = spot > 0.7
    return float(nc.diffuse(image, recipe, spacing=spacing)[core].sum() / image[core].sum())


def crossing_kept(recipe, width, angle, noise=0.1, kind="white", ndim=3, seed=0, spacing=None):
    """The share of its contrast that the weaker of two crossing fibres keeps at its weakest.

    That is on their axes, in stretches of 4 voxels at the same distance on both sides, out to 16
    voxels from the crossing.
    """
    places, turn, spacing = _scene(ndim, width, seed, spacing)
    headings = np.zeros((2, ndim))
    headings[:, :2] = [(1, 0), (np.cos(np.radians(angle)), np.sin(np.radians(angle)))]
    clean = np.maximum(*(_rod(places, heading, width) for heading in headings))
    image = phantoms.with_noise(clean, noise, kind, seed) if noise else clean
    result = nc.diffuse(image, recipe, spacing=spacing)
    stretches = np.arange(0.25, 16, 0.5).reshape(4, -1)
    distances = np.hstack([stretches, -stretches])
    points = distances[..., None, None] * (headings @ turn.T)
    after, before = (_sample(u, points, spacing).mean(axis=1) for u in (result, clean))
    return float((after / before).min())


def ring_gaps(recipe, radius, width=1.2, gap=5, period=28, noise=0.15, ndim=3, seed=0):
    """The median height in the gaps of a fibre bent into a ring, over the fibre's own."""
    side = 2 * int(radius + 4 * width + 10)
    places = phantoms.positions((int(30 + 8 * width), side, side)[-ndim:])
    y, x = places[..., -2], places[..., -1]
    count = int(2 * np.pi * radius / period)
    squares = (np.hypot(y, x) - radius) ** 2 + np.sum(places[..., :-2] ** 2, axis=-1)
    arc = ((np.arctan2(x, y) * count / (2 * np.pi) + 0.5) % 1 - 0.5) * 2 * np.pi * radius / count
    clean = np.exp(-0.5 * squares / width**2) * (np.abs(arc) > gap / 2)
    result = nc.diffuse(phantoms.with_noise(clean, noise, seed=seed), recipe)
    turns = np.linspace(0, 2 * np.pi, 40 * count, endpoint=False)
    axis = radius * np.column_stack([0 * turns, np.cos(turns), np.sin(turns)])
    heights = _sample(result, axis[:, -ndim:], 1)
    return float(np.median(heights[::40]) / np.median(heights))
