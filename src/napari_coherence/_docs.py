"""The parameters that many public functions have, each described once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED = """\
image : array
    A 2-D or 3-D NumPy, Dask or Zarr array.
layer : Image
    The napari layer.
source : path, Volume or array
    The image.
recipe : Recipe or str, optional
    The settings, or a preset: "denoise", "fibers", "sheets" or "edges". The default is the
    published coherence-enhancing diffusion.
sigma, rho : float, one per axis, or "auto"
    The noise scale and the integration scale, in finest voxel sides. "auto" takes those of
    `measure`.
material : {"auto", "bright", "dark", "all"}, Labels or array
    What counts as structure, as for `measure`.
eigenvector : {"direction", "normal", "middle"} or int
    Along fibres, across sheets, or at right angles to both. A number is an index into
    `Orientation.eigenvectors`.
min_contrast : float
    Material is left out where its squared contrast is below this share of the strong material's.
    In a noisy image the limit rises above the noise. The default gives the material of `measure`,
    which for a texture goes down to a share of 0.01.
spacing : sequence of float, optional
    The voxel sides. Only their ratios matter.
channel_axis : int, optional
    The axis of channels, which share one structure tensor.
mask : array, optional
    Voxels outside it, like NaN voxels, influence nothing. A filter leaves them as they are.
background, repeat : array, optional
    Guides to the noise, as for `diffuse`.
folder : path or False, optional
    Where a result on disk goes, as for `diffuse_layer`.
memory : int or str, optional
    The working memory of a process, in bytes or as text such as "2GiB". The default is a quarter of
    the machine's or its quota, or half of a Dask worker's limit; 16 GiB at most.
overwrite : bool
    Whether to replace an existing output, and the unfinished work of a different run.
seed : int
    Chooses the damage and the noise. The same seed gives the same image.
progress : callable, optional
    Called with the fraction done. An exception from it cancels the work.
**settings
    Fields of `Recipe` to replace.
**reading
    How to read the layer: the keywords of `Reading`."""
_HEADING = "Parameters\n----------\n"


def with_shared_parameters(function: Function) -> Function:
    """Add those to its docstring that it does not describe itself."""
    if function.__doc__ is None:  # under python -OO
        return function
    head, returns, tail = inspect.cleandoc(function.__doc__).partition("Returns\n---")
    summary, _, own = head.partition(_HEADING)
    entries: dict[str, str] = {}
    for entry in re.findall(r"^\S.*(?:\n .*)*", f"{_SHARED}\n{own}", re.MULTILINE):
        entries |= dict.fromkeys(re.findall(r"\w+", re.split(" :|\n", entry)[0]), entry)
    listed = dict.fromkeys(entries[name] for name in inspect.signature(function).parameters)
    function.__doc__ = summary + _HEADING + "\n".join(listed) + "\n\n" + returns + tail
    return function
