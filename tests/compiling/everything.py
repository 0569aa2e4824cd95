"""Uses the package in many ways, on images unlike those of `compile`. Prints the kernels."""

import itertools
import warnings

import dask.array as da
import numpy as np

import napari_coherence as nc
from napari_coherence import samples
from napari_coherence.core import MODELS, SCHEMES, jit
from napari_coherence.diffusion.presets import PRESETS


def use(image, spacing):
    mask = np.indices(image.shape).sum(axis=0) > 9
    for preset in *PRESETS, None:
        nc.diffuse(image, preset, spacing=spacing, mask=mask)
    colour = np.stack([image, image[::-1]])
    nc.diffuse(colour, "edges", channel_axis=0, channel_weights="local", noise_slope=0.1)
    nc.diffuse(da.from_array(image, chunks=20), time=1, snr=2, feedback=1).compute()
    nc.scale_space(image, [1, 2])
    for scheme, traits in SCHEMES.items():
        if image.ndim in traits.dimensions:
            for model, walls in zip([*MODELS, np.ones_like], itertools.cycle([mask, None])):
                nc.diffuse(image, scheme=scheme, model=model, time=1, mask=walls, sigma=0, rho=1)
            tensor = {2: [2, 1, 1], 3: [2, 1, 0, 2, 0, 1]}[image.ndim]
            nc.diffuse_linear(image, tensor, time=1, scheme=scheme)
    series = np.stack([image[..., shift : shift + 14, :14] for shift in range(4)])
    for preset in *PRESETS, None:
        nc.diffuse(series, preset, time_axis=0, time_spacing=2)
    if image.ndim == 2:
        nc.diffuse(series, "denoise", time_axis=0, time_spacing="auto")
    nc.diffuse(series, time_axis=0, time_spacing=1, mask=mask[..., :14, :14], feedback=1)
    nc.curvature_flow(image, time=1, spacing=spacing)
    nc.structure_tensor(image, sigma=0, rho=0)
    nc.orientation(image, spacing=spacing, mask=mask)
    nc.measure(image, spacing=spacing, labels=mask + 1, families=2, morphometry=True)
    nc.thickness(image > np.median(image), spacing=spacing)
    for material in "auto", nc.segment(image, spacing=spacing):
        for branches in False, True:
            nc.trace(image, spacing=spacing, material=material, branches=branches).labels()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    volume = samples.fibers().image[8:20, 24:48, 64:92]
    volume = (1000 * (volume - volume.min())).astype(np.uint16)
    volume.setflags(write=False)
    use(volume, (2, 1, 1))
    use(np.asfortranarray(samples.ridges().image[:48, :56], float), (1, 1))
    print(*jit.used)
