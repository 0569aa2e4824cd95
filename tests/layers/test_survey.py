"""A layer keeps its survey for as long as that is true."""

import gc
import weakref

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from napari.layers import Image, Labels

from benchmarks.rods import rods
from napari_coherence import layers

RODS = rods(shape=(20, 40, 48)).image
ONCE = ["structure", "rules"]


def measured(layer, *labels, **settings):
    return layers.measure_layer(layer, *labels, **settings).table.drop(columns="layer")


@pytest.mark.parametrize("wrap", [np.array, da.from_array, zarr.array])
def test_the_filter_the_maps_and_the_measurements_share_one(wrap, surveys):
    layer = Image(wrap(RODS))
    layers.diffuse_layer(layer, "fibers", time=1)
    for make in layers.angle_layer, layers.vector_layer, layers.fiber_layer, layers.measure_layer:
        make(layer)
    layers.color_layer(layer, rho=3, min_contrast=0.3)
    assert surveys == ONCE


def test_another_material_or_sigma_keeps_the_structure(surveys):
    layer = Image(RODS)
    for settings in [{}, {"material": "dark"}, {"sigma": 2}] * 2:
        measured(layer, **settings)
    assert surveys == [*ONCE, "rules", "rules"]


def test_each_time_point_is_surveyed_once(surveys):
    layer = Image(np.stack([RODS, -RODS] * 3)[:, 10], axis_labels=("t", "y", "x"))
    layers.color_layer(layer)
    assert measured(layer).polarity.tolist() == [1, -1] * 3
    assert surveys == ONCE * 6


@pytest.mark.parametrize("wrap", [np.array, zarr.array])
@pytest.mark.parametrize("change", ["assign", "in place", "scale"])
def test_a_changed_layer_gives_what_a_new_one_does(wrap, change):
    layer = Image(wrap(RODS))
    before = measured(layer)
    if change == "assign":
        layer.data = wrap(-RODS)
    elif change == "in place":  # of which napari knows nothing
        layer.data[...] = -RODS
    else:
        layer.scale = (3, 1, 1)
    after = measured(layer)
    pd.testing.assert_frame_equal(after, measured(Image(layer.data, scale=layer.scale)))
    assert not after[["polarity", "sigma", "rho"]].equals(before[["polarity", "sigma", "rho"]])


@pytest.mark.parametrize("keyword", ["mask", "labels"])
def test_painting_starts_a_new_survey(keyword, surveys):
    layer, painted = Image(np.concatenate([RODS, -RODS], axis=2)), np.zeros((20, 40, 96), int)
    painted[..., :40] = 1
    settings = {keyword: Labels(painted)}
    assert [measured(layer, **settings).polarity[0] for _ in range(2)] == [1, 1]
    painted[...] = painted[..., ::-1].copy()
    assert measured(layer, **settings).polarity[0] == -1
    assert surveys == ONCE * 2


def test_a_background_does_not_share_the_noise_of_the_image_alone():
    rng, background = np.random.default_rng(0), np.arange(160) < np.full((160, 1), 30)
    layer = Image(rng.normal(size=(160, 160)) * np.where(background, 0.8, 1))
    found = [
        layers.diffuse_layer(layer, "fibers", time=0, noise_range=None, **guide).metadata["report"]
        for guide in ({}, {"background": background})
    ]
    assert found[0]["noise"][0]["deviation"] > 0.92
    assert found[1]["noise"][0]["deviation"] == pytest.approx(0.8, rel=0.07)


def test_only_the_last_few_are_kept(surveys):
    layer = Image(RODS[10])
    for side in *range(1, 10), 9, 1:
        measured(layer, spacing=(1 + side / 100, 1))
    assert surveys == ONCE * 10


def test_it_holds_neither_the_layer_nor_old_voxels():
    layer = Image(RODS.copy())
    layers.diffuse_layer(layer, "fibers", time=1)
    voxels, alive = weakref.ref(layer.data), weakref.ref(layer)
    layer.data = RODS
    gc.collect()
    assert voxels() is None
    del layer
    gc.collect()
    assert alive() is None
