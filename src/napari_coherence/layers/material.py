"""`segment` for layers."""

from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from dask.base import tokenize
from napari.layers import Image, Labels
from napari.utils.colormaps import CyclicLabelColormap

from .._checks import check_range
from .._docs import documented
from .._typing import Material
from ..core import Progress, ProgressCallback
from ..estimate.material import MATERIAL, kind_of
from ..execution import TimeSeries
from ..io.job import write_job
from ..recording.record import RECORD
from ..segmenting.run import Segmentation, segment_job
from ..volume import Volume
from . import store
from .reading import LayerVolume, Reading
from .records import of_layer

#: The key in a Labels layer's metadata for the name of the image whose material it is.
MATERIAL_OF = "material of"
COLOR = "#ff8a1f"


@documented
def material_layer(
    layer: Image,
    *,
    material: Material | Labels = "auto",
    more: float = 0,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Labels:
    """Find the material of a layer as `segment` does, and give it as labels.

    Parameters
    ----------
    more : float
        Up to 1 for more material, and down to −1 for less. It does not apply to grey values or to
        a mask.

    Returns
    -------
    Labels
        1 on the material, and 0 elsewhere. It can be the `material` of the other functions. In
        memory it can be painted on; a result on disk cannot.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> found = layers.material_layer(bar)
    >>> found.name, int(found.data[20, 30]), int(found.data[0, 30])
    ('bar material', 1, 0)
    """
    check_range("more", more, -1, 1)
    kind, report = MATERIAL.check("material", kind_of(material)), Progress(progress)
    source = LayerVolume(layer, **reading)
    name = f"{layer.name} material"
    completed = partial(of_layer, source=source, keywords={**reading, "material": material})

    def run(path: Path | None) -> Volume:
        series = source.with_material(material, lazy=path is not None)
        job = segment_job(series, kind, more, np.uint8, completed)
        if path is None:
            return job.run("array", report)
        token = material_token(series, kind, more, report.part(0, 0.2))
        return write_job(job, path, {"material": token}, report.part(0.2, 1))

    result = store.compute(source, folder, name, run)
    levels = [source.to_map(level, rgb=False) for level in (result.data, *result.levels)]
    if not result.source:  # an axis of channels repeats the same voxels, so painting marks them all
        levels[0].setflags(write=True)
    # For a dictionary of colours, napari would compile kernels for a second or two.
    looks = {"colormap": CyclicLabelColormap(colors=["transparent", COLOR]), "opacity": 0.5}
    metadata = {MATERIAL_OF: layer.name, RECORD: result.metadata[RECORD]}
    made = store.result_layer(source, result, levels, metadata, Labels, name=name, **looks)
    made.editable = not result.source
    made.events.paint.connect(_note_painting)
    return made


def _note_painting(event: Any) -> None:
    if RECORD in (metadata := event.source.metadata):
        metadata[RECORD] = metadata[RECORD] | {"painted": True}


def material_token(series: TimeSeries, kind: str, more: float, progress: Progress) -> str:
    """Of all that decides the voxels, so that only the same run resumes this one."""
    found, masks = Segmentation.of(series.first, kind, progress), None
    if series.first.material is not None:
        masks = series.map(lambda scan, _: scan.material, Progress())
    return tokenize((kind, float(more), masks, found.facts))
