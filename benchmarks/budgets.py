"""The array functions within a memory budget, which only the functions on files take."""

from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.series import diffusion_job
from napari_coherence.execution.series import TimeSeries
from napari_coherence.volume.arrays import from_array


def series_of(image, memory=None, spacing=None, mask=None):
    return TimeSeries(from_array(image, spacing), mask, memory=memory)


def diffuse_within(memory, image, recipe, **options):
    series = series_of(image, memory, **options)
    return diffusion_job(series, recipe).run(None, Progress()).data[0]
