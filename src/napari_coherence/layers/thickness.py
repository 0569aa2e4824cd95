"""`thickness` for layers."""

from pathlib import Path
from typing import Unpack

from napari.layers import Image, Labels

from .._checks import check_range
from .._docs import documented
from .._typing import Material
from ..core import Progress, ProgressCallback
from ..estimate.material import MATERIAL, kind_of
from ..io.job import write_job
from ..morphometry.distribution import Distribution
from ..morphometry.run import LABELS, SPARE_STORES, finest_side, thickness_job, title_of
from ..recording.record import RECORD, RunRecord
from ..volume import Volume
from . import store
from .draw.lines import SOLID
from .maps import with_scale
from .material import material_token
from .placement import Placement
from .reading import LayerVolume, Reading
from .records import of_layer

_TOP = 0.99  # the share of the voxels that lie within the colour bar


@documented
def thickness_layer(
    layer: Image | Labels,
    *,
    pores: bool = False,
    material: Material | Labels = "auto",
    more: float = 0,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """Show the local `thickness` of the material, or the size of its pores, with a colour bar.

    Parameters
    ----------
    layer : Image or Labels
        The material of an image is that of `material_layer`. Of labels it is all that are not 0,
        as one body where they touch.
    pores : bool
        Measure the space between the material.
    more : float
        As for `material_layer`.

    Returns
    -------
    Image
        Diameters in the layer's unit, and NaN elsewhere. With `show`, a shaded surface takes its
        place in 3-D view.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Labels
    >>> from napari_coherence import layers
    >>> bar = Labels(abs(np.indices((40, 60))[0] - 20) < 3, name="bar", scale=(2, 2), units="um")
    >>> found = layers.thickness_layer(bar)
    >>> found.name, float(found.data[20, 30])
    ('bar thickness', 10.0)
    """
    return mapped_thickness(layer, pores, material, more, folder, Progress(progress), **reading)[0]


def mapped_thickness(
    layer: Image | Labels,
    pores: bool,
    material: Material | Labels,
    more: float,
    folder: store.Folder,
    progress: Progress,
    **reading: Unpack[Reading],
) -> tuple[Image, Distribution]:
    """The layer, and the distribution of its values."""
    check_range("more", more, -1, 1)
    kind = MATERIAL.check("material", kind_of(material))
    if isinstance(layer, Labels):
        if more or not (isinstance(material, str) and material == "auto"):
            raise ValueError(f"{layer.name!r} is the material itself; give no material and no more")
        layer, kind = _as_image(layer), LABELS
    elif not isinstance(layer, Image):
        raise TypeError(f"layer must be an Image or a Labels layer, not {type(layer).__name__}")
    source, word = LayerVolume(layer, **reading), title_of(pores, None)
    name, report = f"{layer.name} {word}", progress.part(0, 0.95)

    def run(path: Path | None) -> Volume:
        series = source.with_material(material, lazy=path is not None)
        job = thickness_job(series, kind, pores, more)
        if path is None:
            return job.run("array", report)
        token = kind if kind == LABELS else material_token(series, kind, more, report.part(0, 0.1))
        identity = {"material": token, "map": [word, finest_side(series.volume)]}
        return write_job(job, path, identity, report.part(0.1, 1), spare_states=SPARE_STORES)

    result = store.compute(source, folder, name, run)
    found = Distribution.of(result.data, progress.part(0.95, 1))
    levels = [source.to_map(level, rgb=False) for level in (result.data, *result.levels)]
    options = {"name": name, "rgb": False, "contrast_limits": (0, 1)}
    record = RunRecord.from_dict(result.metadata[RECORD])
    record = of_layer(record, source, {**reading, "material": material})
    metadata = {store.MAP: word, RECORD: record.to_dict()}
    made = store.result_layer(source, result, levels, metadata, **options)
    top, most = (found.quantile(_TOP), found.values[-1]) if len(found.values) else (1, 1)
    # Thin parts would be too dark in the shade with the low end of viridis.
    with_scale(made, title_of(pores, source.volume.unit), "turbo", top)
    made.contrast_limits_range = 0, most
    if len(source.plane) == 3 and len(found.values):
        made.metadata[SOLID] = {"space": source.plane}
    progress(1)
    return made, found


def _as_image(labels: Labels) -> Image:
    """The same voxels in the same place."""
    data = list(labels.data) if labels.multiscale else labels.data
    options = {"multiscale": labels.multiscale, "rgb": False, "contrast_limits": (0, 1)}
    options |= {"name": labels.name, "metadata": dict(labels.metadata), "visible": False}
    return Image(data, **options, **Placement.of(labels).options())
