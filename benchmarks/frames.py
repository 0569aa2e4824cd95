"""Angles around an axis and to a surface: `python -m benchmarks.frames [accuracy] [speed]`."""

import itertools
import sys
import warnings
from functools import cache, partial

import numpy as np

import napari_coherence as nc

from . import phantoms, timing, wound
from .report import publish, table

SPACINGS = (1, 1, 1), (2, 1, 1)
UNSEEN = {"seed": 11}
AXIS = (-0.2, 0.4, 1)
THICKNESS = 32


@cache
def _tube(angle, style, spacing):
    return wound.wall(angle, axis=AXIS, spacing=spacing, style=style, **UNSEEN)


def helices(style, spacing, is_masked=False):
    errors = []
    for angle in np.outer([-1, 1], range(10, 81, 10)).ravel():
        image, _, mask, around = _tube(angle, style, spacing)
        row = nc.measure(image, spacing=spacing, around=around, mask=mask if is_masked else None)
        errors.append(row.helix_angle[0] - angle)
    return f"{np.abs(errors).max():.1f}°"


def through_the_wall(distances):
    return -60 - 120 * distances / THICKNESS


def profile(radii, style, spacing, **scales):
    """The worst of the inner shells, and of the two at the wall's faces."""
    image, _, mask, around = _wall(radii, style, spacing)
    is_round = radii[0] == radii[1]
    frame = {"around": around} if is_round else {"around": around, "surface": mask}
    rows = nc.measure(image, spacing=spacing, shells=4, **frame, **scales)
    depths = rows.radius - radii[0] if is_round else rows.distance
    errors = (rows.helix_angle - through_the_wall(depths))[depths.between(-THICKNESS, 0)].abs()
    return f"{errors.iloc[1:-1].max():.1f}°, {errors.iloc[[0, -1]].max():.1f}°"


@cache
def _wall(radii, style, spacing):
    return wound.wall(through_the_wall, radii, THICKNESS, 160, AXIS, spacing, style, **UNSEEN)


def boundary(ndim, style, spacing):
    found = []
    for angle in 0, 90:
        image, sides, mask, _ = wound.boundary(angle, ndim, spacing[:ndim], style, **UNSEEN)
        found.append(nc.measure(image, spacing=sides, surface=mask).surface_angle[0])
    return "{:.1f}°, {:.1f}°".format(*found)


def accuracy():
    cases = {
        "Helices of ±10° to ±80°: the largest error": helices,
        "The same with the wall as `mask`": partial(helices, is_masked=True),
        "A round wall: the largest error in the inner shells, and at the faces": partial(
            profile, (60, 60)
        ),
        "An elliptical wall, with `surface`": partial(profile, (66, 52)),
        "The same with `sigma=1, rho=1`": partial(profile, (66, 52), sigma=1, rho=1),
        "Along and across an ellipse, in 2-D: `surface_angle`": partial(boundary, 2),
        "Along and across an ellipsoid": partial(boundary, 3),
    }
    columns = list(itertools.product(wound.STYLES, SPACINGS))
    header = ["", *(f"{style.title()}, {':'.join(map(str, sides))}" for style, sides in columns)]
    rows = [[name, *(case(*each) for each in columns)] for name, case in cases.items()]
    publish("accuracy.md", "frames", table(header, rows))


def speed():
    side = timing.SIDE
    ball = np.sum(np.square(np.indices((side,) * 3) - side / 2), axis=0) < (side / 3) ** 2
    around, shells = {"around": [(0, 80, 80), (side, 90, 80)]}, {"shells": 4}
    frames = {
        "`around`": around,
        "with `shells`": around | shells,
        "`surface`": {"surface": ball},
        "with `shells` ": {"surface": ball} | shells,
        "all three": around | {"surface": ball} | shells,
    }
    texture = phantoms.texture(ball.shape, (1, 0.3, 0.2)).astype(np.float32)
    rows = []
    for name, image in ("Tubes", timing.volume()), ("A texture that fills the volume", texture):
        calls = (partial(nc.measure, image, **each) for each in ({}, *frames.values()))
        plain, *others = timing.best(*calls)
        rows.append([name, *(f"{100 * (each / plain - 1):z.0f}%" for each in others)])
    publish("performance.md", "frames", table(["", *frames], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("accuracy", "speed"):
        {"accuracy": accuracy, "speed": speed}[part]()
