"""The paragraph for a paper's methods section, written from the records."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._docs import PAPERS
from ..recording.columns import length_symbol, unit_of
from ..recording.record import RunRecord, Values

_Cite = Callable[[str], str]

_MODELS = {
    "ced": ("coherence-enhancing diffusion", "Weickert"),
    "fiber": ("a variant of coherence-enhancing diffusion that closes gaps in fibres", "Weickert"),
    "sheet": ("a variant of coherence-enhancing diffusion that closes holes in sheets", "Weickert"),
    "eed": ("edge-enhancing diffusion", "Welk"),
    "hybrid": ("a hybrid of edge-enhancing and coherence-enhancing diffusion", "Weickert"),
}
_SCHEMES = {"aos": "Weickert", "lsas": "Welk", "lbr": "Mirebeau"}
_PHASES = {"bright": "brighter", "dark": "darker"}
_AVERAGED = {"direction": "smallest", "normal": "largest", "middle": "middle"}


def methods_of(runs: Sequence[RunRecord]) -> tuple[dict[tuple[int, ...], str], list[str]]:
    """A paragraph for the numbers of the runs that were treated alike, and the papers cited."""
    cited: list[str] = []

    def cite(name: str) -> str:
        cited.extend([] if name in cited else [name])
        return f"[{cited.index(name) + 1}]"

    groups: dict[str, list[int]] = {}
    for number, run in enumerate(runs):
        groups.setdefault(_treatment(run), []).append(number)
    paragraphs = {
        tuple(group): " ".join(_sentences([runs[k] for k in group], cite))
        for group in groups.values()
    }
    return paragraphs, [PAPERS[name] for name in cited]


def _treatment(run: RunRecord) -> str:
    """What is the same for runs that one paragraph describes."""
    asked = {k: "own" if isinstance(v, dict) or k == "around" else v for k, v in run.asked.items()}
    recipe = [run.input.get("filter", {}).get(name) for name in ("model", "scheme")]
    place = len(run.input["spacing"]), length_symbol(run)
    return repr(
        (run.task, run.version, asked, recipe, place, run.chosen.get("material"), run.painted)
    )


def _sentences(runs: Sequence[RunRecord], cite: _Cite) -> list[str]:
    run = runs[0]
    subject = "The image" if len(runs) == 1 else f"{len(runs)} images"
    found = [
        f"{subject}{_voxels(runs)} {'was' if len(runs) == 1 else 'were'} analysed with "
        f"napari-coherence {run.version}."
    ]
    if "filter" in run.input:
        found.append(_filtering(runs, cite))
    if run.asked.get("mask") == "specimen":
        found.append("The air around the specimen was left out by an automatic outline.")
    elif "mask" in run.asked or "corner" in run.input:
        found.append("The analysis was restricted to a given region.")
    if not run.chosen and isinstance(run.asked["material"], str):
        return [*found, "No structure was found."]
    if run.task == "trace":
        return [*found, *_tracing(runs, cite)]
    found.append(_segmenting(runs))
    found += ["The mask was then corrected by painting."] if run.painted else []
    return [*found, *_measuring(runs, cite)] if run.task == "measure" and run.chosen else found


def _voxels(runs: Sequence[RunRecord]) -> str:
    run = runs[0]
    if not run.input["unit"]:
        return ""
    sides = [_span([each.input["spacing"][k] for each in runs], 5) for k in _axes(run)]
    cell = "voxels" if len(sides) == 3 else "pixels"
    order = ", ".join("zyx"[-len(sides) :])
    return f", with {cell} of {' × '.join(sides)} {length_symbol(run)} ({order}),"


def _filtering(runs: Sequence[RunRecord], cite: _Cite) -> str:
    recipe = runs[0].input["filter"]
    model, scheme = str(recipe["model"]), str(recipe.get("scheme"))
    other = f"diffusion with the model “{model}”", "Mirebeau" if model.startswith("itk") else ""
    words, paper = _MODELS.get(model, other)
    text = (
        f"The last filter applied to the data was {words} {cite(paper) if paper else ''}".rstrip()
    )
    if scheme in _SCHEMES:
        text += f", with the {scheme.upper()} scheme {cite(_SCHEMES[scheme])}"
    times = [each.input["filter"].get("time") for each in runs]
    if stages := runs[0].input.get("stages"):
        text += f" and diffusion times of {_span(stages)}"
    elif all(isinstance(time, int | float) for time in times):
        strengths = [each.input["filter"].get("strength", 1) for each in runs]
        text += f" and a diffusion time of {_span(np.multiply(times, strengths))}"
    return text + "."


def _segmenting(runs: Sequence[RunRecord]) -> str:
    run = runs[0]
    given, kind = run.asked["material"], run.chosen.get("material", "")
    if isinstance(given, dict):
        return "The material was given as a mask."
    if isinstance(given, list):
        return f"The material was taken as {_grey_values(given)}."
    if "material" in run.ranges:
        return (
            "In each region or time point, the material was segmented automatically as what is "
            "brighter or darker than the local background, or as a texture."
        )
    if kind == "all":
        return "All texture that stood out from the noise was taken as material."
    if not any("threshold" in each.chosen for each in runs):
        return f"The {_PHASES[kind]} of the two grey values was taken as the material."
    more = run.asked.get("more")
    return (
        f"Material that is {_PHASES[kind]} than its surroundings was segmented by smoothing, "
        "subtracting the local background (a top-hat filter) and thresholding at about half of "
        f"the local peak height{f', adjusted by more = {more:g}' if more else ''}."
    )


def _grey_values(given: list[float | None]) -> str:
    pairs = zip(("from", "up to"), given, strict=True)
    ends = [f"{word} {end:g}" for word, end in pairs if end is not None]
    return f"the grey values {' '.join(ends)}" if ends else "all grey values"


def _measuring(runs: Sequence[RunRecord], cite: _Cite) -> list[str]:
    asked = runs[0].asked
    eigenvalue = _AVERAGED[asked["eigenvector"]]
    found = [
        f"Local directions were taken from the structure tensor {cite('Weickert')}, as the "
        f"eigenvector of its {eigenvalue} eigenvalue, with a noise scale of σ = "
        f"{_scale(runs, 'sigma')} and an integration scale of ρ = {_scale(runs, 'rho')}.",
        *_blur(runs),
        "They were averaged over the material, weighted by how clear each is, into a second-order "
        f"orientation tensor {cite('Advani')}. Its main axis is the mean direction, and its "
        "largest eigenvalue gives the alignment, from 0 (random) to 1 (parallel).",
    ]
    parts = ["each labelled region"] if "labels" in asked else []
    parts += ["each block"] if asked["blocks"] is not None else []
    if asked["shells"] is not None:
        parts.append(f"each shell of {asked['shells']:g} {length_symbol(runs[0])}")
    if parts:
        found.append(f"This was done for {' and '.join(parts)}.")
    if asked["families"] is not None:
        found.append("Families of directions were separated by a mixture of angular Gaussians.")
    found += _frames(asked)
    if asked["morphometry"]:
        found.append(
            "Thickness and separation are the mean diameters of the largest inscribed spheres "
            f"{cite('Hildebrand')}, and the connectivity density is from the Euler number with an "
            f"edge correction {cite('Odgaard')}."
        )
    return found


def _tracing(runs: Sequence[RunRecord], cite: _Cite) -> list[str]:
    asked, unit = runs[0].asked, length_symbol(runs[0])
    subject = f"the {' or '.join(dict.fromkeys(_values(runs, 'material')))} structure"
    if not isinstance(given := asked["material"], str):
        subject = "a given mask" if isinstance(given, dict) else _grey_values(given)
    if asked["branches"]:
        found = [
            f"The network was traced by thinning {subject} to a skeleton, removing only voxels "
            f"that change no connection {cite('Bertrand')}. The skeleton was pruned, and split "
            "into segments at its junctions."
        ]
    else:
        found = [
            f"Single fibres were traced by following the centre lines of {subject} through "
            "crossings.",
            "The mean length is the length in view per two fibre ends in view, which allows for "
            "fibres that the border cuts. The length-weighted mean is from the Kaplan–Meier "
            f"estimate of their distribution {cite('Kaplan')}.",
        ]
    found += ["Diameters are full widths at half the contrast.", *_blur(runs), *_frames(asked)]
    if asked["min_length"]:
        lines = "Twigs" if asked["branches"] else "Fibres"
        found.append(f"{lines} shorter than {asked['min_length']:g} {unit} were left out.")
    if deleted := sum(len(run.deleted) for run in runs):
        count = "One traced line was" if deleted == 1 else f"{deleted} traced lines were"
        found.append(f"{count} removed after inspection.")
    return found


def _frames(asked: Values) -> list[str]:
    names = {"around": "a given axis", "surface": "a surface"}
    given = [words for name, words in names.items() if asked.get(name) is not None]
    return [f"Angles were also taken relative to {' and '.join(given)}."] if given else []


def _blur(runs: Sequence[RunRecord]) -> list[str]:
    run, widths = runs[0], np.array(_values(runs, "blur"))
    if not widths.size or not np.ptp(widths, axis=-1).any():
        return []
    unit, names = length_symbol(run), "zyx"[-len(run.input["spacing"]) :]
    if np.count_nonzero(widths.max(axis=0)) == 1:  # as it is estimated, perhaps on another scan
        axis = int(widths.max(axis=0).argmax())
        blur = f"an extra blur of {_span(widths[:, axis])} {unit} along {names[axis]}"
    else:
        blur = f"a resolution of {' × '.join(_span(widths[:, k]) for k in _axes(run))} {unit}"
    return [f"The analysis allowed for {blur} (full width at half maximum)."]


def _scale(runs: Sequence[RunRecord], name: str) -> str:
    run = runs[0]
    if isinstance(given := run.asked[name], list):
        return f"({', '.join(f'{each:g}' for each in given)}) {unit_of(name, run)}"
    lengths = [np.multiply(_values([each], name), each.finest_side) for each in runs]
    how = " (chosen automatically)" if given == "auto" else ""
    if not run.input["unit"]:
        return f"{_span(_values(runs, name))} {unit_of(name, run)}{how}"
    return f"{_span(np.concatenate(lengths))} {length_symbol(run)}{how}"


def _values(runs: Sequence[RunRecord], name: str) -> list[Any]:
    """The lowest and the highest of a choice in each run."""
    chosen = (run for run in runs if name in run.chosen)
    return [end for run in chosen for end in run.ranges.get(name, [run.chosen[name]])]


def _axes(run: RunRecord) -> range:
    return range(len(run.input["spacing"]))


def _span(values: Sequence[float] | np.ndarray, digits: int = 3) -> str:
    ends = (f"{float(f'{end:.{digits}g}'):g}" for end in (np.min(values), np.max(values)))
    return " to ".join(dict.fromkeys(ends))
