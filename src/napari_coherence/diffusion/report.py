"""What a result says about itself: the noise that was found, the gain, and any warnings."""

import math
from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from ..core import Evolution, Progress, Round, ThreadPool
from ..estimate.defects import LINES
from ..estimate.noise import fitting
from ..estimate.noise.cells import cells_of
from ..estimate.noise.counts import Counts
from ..estimate.noise.model import Noise
from ..estimate.noise.sources import GivenNoise
from ..estimate.survey import Survey
from . import bands
from .recipe import Recipe
from .risk import PLAIN, Trials

_EXCESS = 1.25  # of the noise variance, in what was removed
_NOTICEABLE = 0.15, 0.03  # of the image's deviation, if what was removed is even and if it is not
_STRUCTURE = "What was removed holds structure. Look at it, and lower the strength if it matters."
_DIFFERENT_ENDS = 1.1  # the ratio of the noise in bright and dark areas that is worth telling
_SOME_CORRELATION = 0.03


class NoiseReport(TypedDict):
    """One channel's noise, in grey values."""

    deviation: float  # the root mean square over the image
    darkest: float  # the standard deviation at the darkest and at the brightest value
    brightest: float
    unevenness: float  # the factor by which those two are higher in the noisiest places
    correlation: list[float]  # between neighbours, along each axis
    photons: NotRequired[float]  # per voxel, on average, if they are counted and few


class DefectsReport(TypedDict):
    """What was removed from one channel before the diffusion."""

    hot_pixels: int  # dead ones too. One that is stuck in all slices counts once
    row_offsets: float  # their standard deviation, in grey values
    column_offsets: float


class Report(TypedDict):
    """Plain values, so that every file format can hold them."""

    source: str  # of the noise model: "image", "given", "grain", "background" or "repeat"
    noise: list[NoiseReport]  # for each channel
    gain: float | None  # of the PSNR in dB, estimated with caution
    warnings: list[str]
    defects: NotRequired[list[DefectsReport]]  # for each channel, if any were removed


def noise_report(
    survey: Survey, noises: list[Noise], given: GivenNoise, progress: Progress
) -> Report:
    """The report on a survey's scan, which is not filtered."""
    scan = survey.guided(progress)
    assert scan.stats is not None
    scaling, rows = scan.scaling, []
    for noise, bounds, offset in zip(noises, scan.stats.bounds, scaling.offsets, strict=True):
        ends = noise.relative_variance(np.divide(bounds, scaling.scale) - offset / scaling.scale)
        mean, low, high = np.sqrt(noise.variance * np.r_[1, ends]) * scaling.scale
        lags = [round(noise.correlation(axis), 2) + 0.0 for axis in range(len(scan.shape))]
        rows.append(
            NoiseReport(
                deviation=_short(mean),
                darkest=_short(low),
                brightest=_short(high),
                unevenness=_short(math.sqrt(noise.most)),
                correlation=lags,
            )
        )
        if isinstance(noise, Counts):
            rows[-1]["photons"] = _short(noise.photons)
    guides = {"given": given, "repeat": scan.repeat, "background": scan.background}
    source = next((name for name, guide in guides.items() if guide is not None), "image")
    source = given if isinstance(given, str) else source
    doubts = dict.fromkeys([survey.repeat_fault(progress), *(each.doubt for each in noises)])
    return Report(source=source, noise=rows, gain=None, warnings=[*filter(None, doubts)])


def defects_report(survey: Survey, progress: Progress) -> list[DefectsReport]:
    """On those of a survey's scan."""
    defects, scale = survey.defects(progress), survey.scan.scaling.scale
    counts = survey.once("hot pixels", defects.pixel_counts, survey.scan, progress)
    rows = []
    for count, own in zip(counts, defects.channels, strict=True):
        sizes = {name: _short(float(np.std(own.offsets.get(name, 0))) * scale) for name in LINES}
        rows.append(
            DefectsReport(
                hot_pixels=count, row_offsets=sizes["rows"], column_offsets=sizes["columns"]
            )
        )
    return rows


def with_outcome(
    report: Report,
    recipe: Recipe,
    is_tuned: bool,
    run: tuple[Evolution, list[Round]],
    noises: list[Noise],
    trials: Trials,
    progress: Progress,
) -> Report:
    """The report with what a settled recipe does to the patches."""
    rows = bands.weights_of(recipe, len(noises))
    with ThreadPool(progress.pulse) as pool:
        risks, removed = trials.outcome(*run, pool)
    errors, has_structure = [], False
    for channel, noise in enumerate(noises):
        weights = PLAIN if rows is None else rows[channel]
        parts = removed(channel, weights)
        cells = cells_of([x for part in parts for x in (part if part.ndim == 4 else [part])])
        is_uneven = fitting.is_measurable(cells) and fitting.holds_structure(cells, Noise())
        is_uneven = is_uneven and not isinstance(noise, Counts)  # single photons are uneven
        if noise.variance:
            risk = risks.pop(0)
            share = risk.removed(weights)
            doubt = _margin(noise, report["noise"][channel], report["source"]) * min(share, 1)
            errors.append(max(risk.error(weights), 0) + doubt)
            has_structure |= share > _EXCESS or (share > 0.1 and is_uneven)
        else:
            has_structure |= trials.share_of_contrast(channel, parts) > _NOTICEABLE[is_uneven]
    if has_structure:
        report = report | {"warnings": [*report["warnings"], _STRUCTURE]}
    # A search that errs low in the noise errs low in its gain. Other filters would seem to do harm.
    if not errors or (not is_tuned and any(each.doubt for each in noises)):
        return report
    gain = -10 * math.log10(max(float(np.mean(errors)), 0.01))
    return report | {"gain": round(gain, 1) + 0.0}


def _margin(noise: Noise, in_space: NoiseReport, source: str) -> float:
    """How far off a noise variance may be. Where little is left, that would decide the gain."""
    if any(in_space["correlation"]):  # under structure, its coarse part is a guess
        return 0.2 if source in ("image", "grain") else 0.03
    return 0.03 if noise.slope or noise.most > 1 or noise.spectrum is not None else 0.005


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def describe_noise(noise: NoiseReport) -> str:
    """One channel's noise in words."""
    if not noise["deviation"]:
        return "none that could be measured"
    text = f"standard deviation {noise['deviation']:g} grey values"
    dark, bright = noise["darkest"], noise["brightest"]
    if max(dark, bright) > _DIFFERENT_ENDS * min(dark, bright):
        text += f" ({dark:g} in the darkest areas, {bright:g} in the brightest areas)"
    sentences = [text]
    if "photons" in noise:
        sentences.append(f"It is shot noise, from about {noise['photons']:.2g} photons per voxel")
    if noise["unevenness"] > 1:
        sentences.append(f"In some places it is {noise['unevenness']:.2g} times as strong")
    axes = zip("zyx"[-len(noise["correlation"]) :], noise["correlation"], strict=True)
    if lags := [f"{lag:g} along {axis}" for axis, lag in axes if abs(lag) >= _SOME_CORRELATION]:
        sentences.append(f"The noise of neighbouring voxels is correlated ({', '.join(lags)})")
    return ". ".join(sentences)


def _describe_defects(defects: DefectsReport) -> str:
    count = defects["hot_pixels"]
    parts = [f"{count:,} hot or dead {'pixel' if count == 1 else 'pixels'}"] if count else []
    sizes = {"row": defects["row_offsets"], "column": defects["column_offsets"]}
    parts += [f"stripes ({line} offsets of {size:g})" for line, size in sizes.items() if size]
    return ", ".join(parts) or "nothing"


def _reports(metadata: dict[str, Any]) -> Sequence[Report]:
    return metadata.get("reports") or [*filter(None, [metadata.get("report")])]


def warnings_of(metadata: dict[str, Any]) -> list[str]:
    """Those of all of a result's reports, each once."""
    return list(dict.fromkeys(text for each in _reports(metadata) for text in each["warnings"]))


def settled_recipes(metadata: dict[str, Any]) -> list[Recipe]:
    """Those in the record of a run, which a file has as dictionaries."""
    found = metadata.get("recipes") or [metadata["recipe"]]
    # A file only names a model that is a function.
    return [x if isinstance(x, Recipe) else Recipe.from_dict(x | {"model": "ced"}) for x in found]


def is_unchanged(metadata: dict[str, Any]) -> bool:
    """Whether a result is the same as its input."""
    return all(each.changes_nothing for each in settled_recipes(metadata))


def summary(metadata: dict[str, Any], channels: Sequence[str] = ()) -> str:
    """A result's report in a few sentences, without its warnings; nothing if it has none.

    `channels` has the names of the channels, which are otherwise numbered.
    """
    if not (reports := _reports(metadata)):
        return ""
    first, gain = reports[0], reports[0]["gain"]
    when = " at the first time point" if len(reports) > 1 else ""
    count = len(first["noise"])
    names = channels or [f"channel {number}" for number in range(count)]
    text = " ".join(
        f"Noise{f' in {name}' if count > 1 else ''}{when}: {describe_noise(noise)}."
        for name, noise in zip(names, first["noise"], strict=True)
    )
    if "recipe" in metadata and is_unchanged(metadata):
        return f"{text} Nothing was changed."
    if "defects" in first:
        text += f" Removed before filtering: {'; '.join(map(_describe_defects, first['defects']))}."
    if gain is None:
        return text
    return f"{text} Estimated gain in signal-to-noise ratio: {gain:g} dB."
