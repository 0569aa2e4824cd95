"""The parameters and the papers that many docstrings have, each written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Thing = TypeVar("Thing", bound=Callable[..., Any])

_PARAMETERS = """\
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
map_rho : float, optional
    The integration scale of the columns that are means of maps, such as linearity. By default it is
    a given `rho`, or else one that spans a fibre.
material : {"auto", "bright", "dark", "all"}, number, pair or mask
    What counts as structure. "all" is for textures whose fibres are not resolved. A number takes
    the grey values from there up, and a pair those from low to high. A mask is an array, or for a
    layer also Labels; unlike `mask`, it leaves the image around the material in use.
blur : "auto", None, a number, or one per axis
    The microscope's resolution (FWHM), in the unit of the spacing. Directions are corrected where
    it differs between the axes. "auto" estimates that difference, and None assumes none.
morphometry : bool
    Add the numbers of a bone or a foam: thickness, separation, surface and connectivity.
around : two points, or one in 2-D, optional
    An axis through two points (z, y, x), or a centre (y, x), in voxel indices. For a layer it may
    also be a Points layer, or a Shapes layer with a line. Directions are then also given around it.
surface : array or "specimen", optional
    A mask or labels, whose borders are the surface; for a layer also Labels or Shapes. "specimen"
    takes the outline of a specimen in air. With `around`, the surface is the outer side of a wall,
    and gives the radial direction.
side : {"both", "outside", "inside"}
    Which side of `surface` to measure. The other is masked, so that an edge in the image along the
    surface is not taken for fibres.
shells : float, optional
    Give a row for each shell of this width, in the spacing's unit: of the distance from `surface`,
    or else of the radius from `around`.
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
time_axis : int, optional
    The axis of time in a series. Time points are filtered one by one, or together with the setting
    `time_spacing`. `spacing` is for space alone, and a mask for one time point or for each.
mask : array or "specimen", optional
    Voxels outside it, like NaN voxels, influence nothing. A filter leaves them as they are.
    "specimen" finds the outline of a specimen in air.
background, repeat : array, optional
    Guides to the noise, as for `diffuse`.
dtype : dtype, optional
    The number type of the result, in place of floats. For an integer type, values are rounded and
    clipped, and NaN becomes 0.
frame : {"image", "world"}
    The axes of directions and angles: the image's own z, y and x, or those of the world, with the
    layer's rotation and flips applied.
plane : {"auto", "yx", "zx", "zy"} or sequence of float
    The plane to look at, or its normal as z, y, x. "auto" takes the one that the directions lie in.
folder : path or False, optional
    Where a result on disk goes, as for `diffuse_layer`.
memory : int or str, optional
    The working memory of a process, in bytes or as text such as "2GiB". The default is a quarter of
    the machine's or its quota, or half of a Dask worker's limit; 16 GiB at most.
overwrite : bool
    Whether to replace an existing output, and the unfinished work of a different run.
ome_version : {"0.5", "0.4"}
    The version of an OME-Zarr output. 0.4 is for programs that cannot read Zarr 3.
seed : int
    Chooses the damage and the noise. The same seed gives the same image.
progress : callable, optional
    Called with the fraction done. An exception from it cancels the work.
**settings
    Fields of `Recipe` to replace. A function of a layer also takes the keywords of `Reading`, and
    `background` and `repeat` as for `diffuse`, which may be layers here.
**reading
    How to read the layer: the keywords of `Reading`."""
PAPERS = {
    "Weickert": "J. Weickert, Coherence-enhancing diffusion filtering, International Journal of "
    "Computer Vision 31, 111–127, 1999.",
    "Colour": "J. Weickert, Coherence-enhancing diffusion of colour images, Image and Vision "
    "Computing 17, 201–212, 1999.",
    "Hildebrand": "T. Hildebrand and P. Rüegsegger, A new method for the model-independent "
    "assessment of thickness in three-dimensional images, Journal of Microscopy 185, 67–75, 1997.",
    "Odgaard": "A. Odgaard and H. J. G. Gundersen, Quantification of connectivity in cancellous "
    "bone, with special emphasis on 3-D reconstructions, Bone 14, 173–182, 1993.",
    "Advani": "S. G. Advani and C. L. Tucker III, The use of tensors to describe and predict fiber "
    "orientation in short fiber composites, Journal of Rheology 31, 751–784, 1987.",
    "Kaplan": "E. L. Kaplan and P. Meier, Nonparametric estimation from incomplete observations, "
    "Journal of the American Statistical Association 53, 457–481, 1958.",
    "Bertrand": "G. Bertrand and G. Malandain, A new characterization of three-dimensional simple "
    "points, Pattern Recognition Letters 15, 169–175, 1994.",
    "Welk": "M. Welk, J. Weickert and G. Steidl, From tensor-driven diffusion to anisotropic "
    "wavelet shrinkage, 2006.",
    "Mirebeau": "J.-M. Mirebeau, J. Fehrenbach, L. Risser and S. Tobji, Anisotropic diffusion in "
    "ITK, hal-01121511, 2015.",
}


def documented(thing: Thing) -> Thing:
    """Add the parameters that its docstring leaves out, and the papers that it cites as [Name]_."""
    if thing.__doc__ is None:  # under python -OO
        return thing
    text, papers = inspect.cleandoc(thing.__doc__), []
    for number, name in enumerate(dict.fromkeys(re.findall(r"\[(\w+)\]_", text)), 1):
        text = text.replace(f"[{name}]_", f"[{number}]_")
        papers.append(f".. [{number}] {PAPERS[name]}")
    summary, *sections = re.split(r"\n\n(?=\w+\n---)", text)
    own = sections.pop(0) if sections[0].startswith("Parameters") else ""
    entries: dict[str, str] = {}
    for entry in re.findall(r"^\S.*(?:\n .*)*", f"{_PARAMETERS}\n{own}", re.MULTILINE):
        entries |= dict.fromkeys(re.findall(r"\w+", re.split(" :|\n", entry)[0]), entry)
    listed = dict.fromkeys(entries[name] for name in inspect.signature(thing).parameters)
    if papers:
        sections.insert(-1, "\n".join(["References", "-" * 10, *papers]))
    thing.__doc__ = "\n\n".join([summary, "\n".join(["Parameters", "-" * 10, *listed]), *sections])
    return thing
