"""A filter's settings as one value, and recipe files."""

import dataclasses
import difflib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .._atomic import write_text
from .._checks import Spec
from .._docs import documented
from .._typing import PathLike
from ..core import MODELS, SCHEMES
from ..estimate.scales import AUTO_FIELDS, RHO, SIGMA, checked_scales

FORMAT_VERSION = 1
LARGEST_FILE = 2**20  # bytes
BANDS = 4
_OWN_FUNCTION = "function:"  # how a file names a model that it cannot hold

FIELDS = {
    "model": Spec("Model", "Where, and in which directions, to smooth.", tuple(MODELS)),
    "scheme": Spec(
        "Scheme",
        "How the equation is solved: aos is fastest, lsas sharpest, and lbr never overshoots. "
        "nonnegative is for 2-D images only.",
        tuple(SCHEMES),
    ),
    "time": Spec(
        "Time",
        "How long to diffuse: values spread about √(2·time) voxels. Automatic follows the noise.",
        low=0,
        optional=True,
    ),
    **AUTO_FIELDS,
    "threshold": Spec(
        "Threshold",
        "The contrast from which something counts as structure. Automatic takes it from the data.",
        low=0,
        optional=True,
    ),
    "coverage": Spec(
        "Coverage",
        "For the automatic threshold: the share of voxels that count as structure.",
        low=0,
        high=1,
        above=True,
    ),
    "alpha": Spec(
        "Alpha",
        "The small diffusivity that remains across structures. Automatic uses the model's own.",
        low=0,
        high=1,
        optional=True,
    ),
    "exponent": Spec(
        "Exponent", "How sharply smoothing switches at the threshold.", low=0, high=100, above=True
    ),
    "step": Spec(
        "Time step",
        "The length of one step. Automatic takes a stable one.",
        low=0,
        above=True,
        optional=True,
    ),
    "update_every": Spec(
        "Update every", "Diffusion time between two measurements of direction.", low=0, above=True
    ),
    "snr": Spec(
        "Stop at SNR",
        "Signal variance over noise variance: stop once the noise's share is gone, or at the "
        "latest at the given time. 'auto' estimates it from the image.",
        ("auto",),
        low=0,
        above=True,
        optional=True,
    ),
    "channel_weights": Spec(
        "Channel weights",
        "How much each channel steers the smoothing: equally, by numbers, or 'noise' for the "
        "inverse of its noise variance. 'local' follows how that varies with the brightness.",
        ("noise", "local"),
        low=0,
        optional=True,
        several="channel",
    ),
    "damping": Spec(
        "Damping",
        "How fast lsas removes checkerboard noise. 0 is the published scheme, and the sharpest.",
        low=0,
        high=100,
    ),
    "feedback": Spec(
        "Feedback",
        "The share of what each round removed that is smoothed again and added back. It keeps "
        "contrast and fine detail, and closes gaps less.",
        low=0,
        high=1,
    ),
    "strength": Spec(
        "Strength", "Multiplies the diffusion time, whether given or automatic.", low=0, high=1000
    ),
    "largest_trace": Spec(
        "Largest trace",
        "The squared gradient that an itk-* model's threshold is a share of. Automatic takes the "
        "image's largest.",
        low=0,
        optional=True,
    ),
    "stepping": Spec(
        "Stepping",
        "Chebyshev steps cover the same time in fewer steps, and change the result slightly. With "
        "them lbr can overshoot. 'auto' takes them for lsas only.",
        ("plain", "chebyshev", "auto"),
    ),
    "guide": Spec(
        "Guide",
        "The grid on which fiber and sheet find the wide directions and the gaps of a volume. "
        "Coarse takes every other voxel: it is faster, and changes the result slightly.",
        ("fine", "coarse"),
    ),
    "defects": Spec(
        "Detector defects",
        "Whether hot and dead pixels, and offsets of rows or columns, are looked for and removed "
        "first.",
        ("keep", "remove"),
    ),
    "overshoot": Spec(
        "Overshoot",
        "Whether results beyond the input's lowest and highest value are clipped, so that counts "
        "do not become negative. 'auto' does so where the noise varies with the brightness.",
        ("keep", "clip", "auto"),
    ),
    "tuning": Spec(
        "Tuning",
        "How automatic values are chosen: by fixed rules, or by trying them on samples of the "
        "image for the least estimated error.",
        ("rules", "error"),
    ),
    "noise": Spec(
        "Noise",
        "The standard deviation of the noise, if it is known and white. Automatic measures it. "
        "'grain' takes the finest grain for noise, even if it might be texture.",
        ("grain",),
        low=0,
        optional=True,
        several="channel",
    ),
    "noise_slope": Spec(
        "Noise slope",
        "By what share the noise variance grows per grey value, from the reference on. The "
        "threshold then follows the local noise level. 'auto' measures it.",
        ("auto",),
        low=-math.inf,
        optional=True,
        several="channel",
    ),
    "noise_reference": Spec(
        "Noise reference",
        "The grey value with the least noise, at which the threshold holds.",
        low=-math.inf,
        optional=True,
        several="channel",
    ),
    "noise_range": Spec(
        "Noise range",
        "The noise's standard deviation in the quietest and in the noisiest places: two numbers "
        "per channel. Between them the threshold follows the local level. 'auto' measures them.",
        ("auto",),
        low=0,
        optional=True,
        several="channel",
    ),
    "band_gains": Spec(
        "Band gains",
        "Factors for the result's detail of about 1, 2 and 4 voxels: three numbers per channel.",
        low=0,
        high=2,
        optional=True,
        several="band",
    ),
    "band_feedback": Spec(
        "Band feedback",
        "The share of what was removed that is added back, in those three bands and in all coarser "
        "detail: four numbers per channel.",
        low=-1,
        high=1,
        optional=True,
        several="band",
    ),
    "time_spacing": Spec(
        "Time spacing",
        "To diffuse along time too: how far apart time points are, in finest voxel sides. 'auto' "
        "takes the spacing with the least estimated error, which may be one by one.",
        ("auto",),
        low=0.1,
        high=100,
        optional=True,
    ),
    "flash_threshold": Spec(
        "Flash threshold",
        "Along time, something brief is kept if it stands out by this many deviations of white "
        "noise in its own time point. Automatic is 5, or more for correlated noise.",
        low=0,
        above=True,
        optional=True,
        several="channel",
    ),
}
# A file leaves these out at their defaults, so that the first release reads what it can run.
_LATER_FIELDS = list(FIELDS)[list(FIELDS).index("largest_trace") :]


@documented
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a diffusion filter, checked when it is made.

    A recipe cannot be changed. Wherever a function takes one, it also takes the name of a preset,
    and keywords that replace fields. Lengths are in units of the finest voxel side, and times in
    its square.

    Parameters
    ----------
    model : str or callable
        Where, and in which directions, to smooth. "ced" [Weickert]_ smooths along fibres, and "eed"
        [Welk]_ along edges. "hybrid" does both. "fiber" and "sheet" also close gaps. "perona-malik"
        and "linear" smooth equally in all directions. "itk-ced", "itk-cced", "itk-eed", "itk-ceed"
        and "itk-isotropic" are the models of [Mirebeau]_. A function gets the eigenvalues, with
        shape `(m, ...)` and the largest first, and returns diffusivities from 0 to 1 of the same
        shape.
    scheme : {"aos", "explicit", "lsas", "lbr", "nonnegative"}
        How the equation is solved. "aos" [Weickert]_ is the fastest, and "lsas" [Welk]_ the
        sharpest. "lbr" [Mirebeau]_ never leaves the range of the input. "explicit" and
        "nonnegative" are for comparison, and the latter is for 2-D images only.
    time : float or None
        The diffusion time. Values spread about √(2·time) voxels. None takes it from the noise.
    sigma : float, one per axis, or "auto"
        The noise scale: the image is smoothed this much before its gradient is taken. It may be 0.
    rho : float, one per axis, or "auto"
        The integration scale: directions are averaged over this distance. It may be 0.
    threshold : float, optional
        The contrast from which something counts as structure, in the units of the model's paper: C
        for "ced", a share of the largest trace for ITK's models, and a gradient for the others.
        None takes it from the data.
    coverage : float
        For the automatic threshold of the CED models: the share of voxels that lie above it.
    alpha : float, optional
        The least diffusivity. None is 0.001; or 0.01 for ITK's models, and 0.0002 for "fiber" and
        "sheet".
    exponent : float
        How sharply smoothing switches at the threshold, for "hybrid", "fiber", "sheet" and ITK's
        models.
    step : float, optional
        The time step. None takes a stable one. An unstable one runs with a warning.
    update_every : float
        The diffusion time between two updates of the tensor.
    snr : float or "auto", optional
        The variance of the signal over that of the noise. The run stops when the variance has
        fallen by the noise's share [Colour]_. `time` is then the upper limit, or 100 if it is None.
    channel_weights : one per channel, "noise" or "local", optional
        How much each channel steers the smoothing [Colour]_. None is equal weights. "noise" is the
        inverse of each channel's noise variance, and "local" follows that variance from voxel to
        voxel.
    damping : float
        How fast "lsas" removes checkerboard noise. 0 is the published scheme, and the sharpest.
    feedback : float
        The share of what each round removed that is smoothed again and added back. It keeps
        contrast and fine detail. "lbr" ignores it.
    strength : float
        Multiplies the time, whether that is given or automatic.
    largest_trace : float, optional
        For ITK's models: the squared gradient that `threshold` is a share of. None takes the
        largest in the input.
    stepping : {"plain", "chebyshev", "auto"}
        "chebyshev" covers each round in fewer steps of unequal length, and changes the result by
        a few percent of what the filter changes. It is for "lsas", "explicit" and "lbr", and gives
        up the guarantee that "lbr" stays in the range. "auto" takes it for "lsas" only.
    guide : {"fine", "coarse"}
        The grid on which "fiber" and "sheet" find the wide directions and the gaps of a volume.
        "coarse" takes every other voxel, which is faster.
    defects : {"keep", "remove"}
        "remove" looks for hot and dead pixels and for offsets of rows or columns, and removes them
        before the diffusion. It settles to "keep" if there are none.
    overshoot : {"keep", "clip", "auto"}
        "clip" keeps each channel within its lowest and highest value, so that counts do not become
        negative. "auto" does so where the noise varies with the brightness, as with photons.
    tuning : {"rules", "error"}
        How automatic values are chosen: by fixed rules, or by trying them on samples of the image
        for the least estimated error.
    noise : float, one per channel, or "grain", optional
        The standard deviation of the noise, if it is known and white. None measures it. "grain"
        takes the finest grain for noise, even where it cannot be told from texture.
    noise_slope : float, one per channel, or "auto", optional
        The share by which the noise variance grows per grey value above `noise_reference`. The
        threshold then follows the local noise level. "auto" measures both.
    noise_reference : float or one per channel, optional
        The grey value with the least noise. There the threshold holds as it is given.
    noise_range : two floats per channel, or "auto", optional
        The noise's standard deviation in the quietest and in the noisiest places, at
        `noise_reference`. Between them the threshold follows the local level.
    band_gains : three floats per channel, optional
        Factors for the result's detail of about 1, 2 and 4 voxels. "denoise" fits them, and "lbr"
        ignores them.
    band_feedback : four floats per channel, optional
        The share of what was removed that is added back, in those three bands and in all coarser
        detail.
    time_spacing : float or "auto", optional
        How far apart the time points of a series are, in finest voxel sides. With it, the series
        diffuses along time too; None filters time points one by one. "auto" takes the spacing with
        the least estimated error, which may be None.
    flash_threshold : float or one per channel, optional
        For "denoise" along time: something brief is kept if it stands out by this many deviations
        of white noise in its own time point. None is 5, or more for correlated noise.

    Examples
    --------
    >>> import napari_coherence as nc
    >>> recipe = nc.Recipe(model="eed", time=4, rho=0)
    >>> recipe.stronger(2).strength
    2.0
    >>> recipe.save("recipe.json")
    >>> nc.Recipe.load("recipe.json") == recipe
    True
    """

    model: str | Callable[..., Any] = "ced"
    scheme: str = "aos"
    time: float | None = 6.0
    sigma: float | tuple[float, ...] | str = SIGMA
    rho: float | tuple[float, ...] | str = RHO
    threshold: float | None = None
    coverage: float = 0.95
    alpha: float | None = None
    exponent: float = 2.0
    step: float | None = None
    update_every: float = 2.0
    snr: float | str | None = None
    channel_weights: float | tuple[float, ...] | str | None = None
    damping: float = 0.1
    feedback: float = 0.0
    strength: float = 1.0
    largest_trace: float | None = None
    stepping: str = "plain"
    guide: str = "fine"
    defects: str = "keep"
    overshoot: str = "keep"
    tuning: str = "rules"
    noise: float | tuple[float, ...] | str | None = None
    noise_slope: float | tuple[float, ...] | str | None = None
    noise_reference: float | tuple[float, ...] | None = None
    noise_range: tuple[float, ...] | str | None = None
    band_gains: tuple[float, ...] | None = None
    band_feedback: tuple[float, ...] | None = None
    time_spacing: float | str | None = None
    flash_threshold: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        checked_scales(self.sigma, self.rho)
        for name, spec in FIELDS.items():
            if not (name == "model" and callable(self.model)):
                object.__setattr__(self, name, spec.check(name, getattr(self, name)))
        for name, count in ("noise_range", 2), ("band_gains", BANDS - 1), ("band_feedback", BANDS):
            value = getattr(self, name)
            if value not in (None, "auto") and (not isinstance(value, tuple) or len(value) % count):
                raise ValueError(f"{name} must be {count} numbers for each channel; got {value}")
        if isinstance(ends := self.noise_range, tuple) and any(
            map(float.__gt__, ends[::2], ends[1::2])
        ):
            raise ValueError(f"noise_range must have the lower number first; got {ends}")

    @property
    def has_bands(self) -> bool:
        """Whether it ends with a weighted sum of bands."""
        return bool(self.band_gains or self.band_feedback) and self.applies("band_gains")

    @property
    def changes_nothing(self) -> bool:
        """Whether it returns every image as it is. Ask a settled recipe."""
        is_instant = self.time == 0 or self.strength == 0
        return is_instant and self.defects == "keep" and not self.has_bands

    @property
    def is_chebyshev(self) -> bool:
        """Whether it takes Chebyshev steps."""
        if self.stepping == "auto":
            return self.scheme == "lsas"
        return self.stepping == "chebyshev" and self.applies("stepping")

    @property
    def is_tuned(self) -> bool:
        """Whether automatic values are chosen by their error. The `snr` stop has its own rule."""
        return self.tuning == "error" and self.snr is None

    @property
    def follows_noise(self) -> bool:
        """Whether it takes account of the noise model, and so comes with a report."""
        is_local = self.noise_slope is not None or self.noise_range is not None
        return self.is_tuned or is_local or self.channel_weights == "local"

    def applies(self, name: str) -> bool:
        """Tell whether a field has any effect, given the others.

        Parameters
        ----------
        name : str
            The field.

        Returns
        -------
        bool
            False for `damping` under "aos", for example.
        """
        model = MODELS[self.model] if isinstance(self.model, str) else None
        has_threshold = model is not None and model.unit is not None
        by_coverage = model is not None and model.enhances_coherence
        return {
            "threshold": has_threshold,
            "coverage": by_coverage and self.threshold is None,
            "largest_trace": model is not None and model.unit == "share",
            "alpha": model is not None and model.alpha is not None,
            "exponent": model is not None and model.has_exponent,
            "damping": self.scheme == "lsas",
            "stepping": SCHEMES[self.scheme].rate is not None,
            "guide": model is not None and model.bridges,
            "noise": self.follows_noise,
            "flash_threshold": bool(self.time_spacing) and bool(self.is_tuned or self.band_gains),
            "noise_reference": self.noise_slope not in (None, "auto"),
            "overshoot": not SCHEMES[self.scheme].keeps_range or self.stepping == "chebyshev",
            **dict.fromkeys(  # these can overshoot
                ["feedback", "band_gains", "band_feedback"], not SCHEMES[self.scheme].keeps_range
            ),
            **dict.fromkeys(
                ["sigma", "rho", "update_every", "channel_weights"], self.model != "linear"
            ),
        }.get(name, True)

    def stronger(self, factor: float) -> Self:
        """Multiply the diffusion time.

        Parameters
        ----------
        factor : float
            Below 1 it smooths less.

        Returns
        -------
        Recipe
            A copy with another `strength`.
        """
        return dataclasses.replace(self, strength=self.strength * factor)

    def to_dict(self) -> dict[str, Any]:
        """Give the settings as plain values, ready for JSON.

        Returns
        -------
        dict
            The fields and `"version"`. A model that is a function is only named.
        """
        values = {name: getattr(self, name) for name in FIELDS}
        for name in _LATER_FIELDS:
            if values[name] == getattr(Recipe, name):
                del values[name]
        if callable(self.model):
            values["model"] = _OWN_FUNCTION + getattr(self.model, "__name__", "unnamed")
        plain = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
        return {"version": FORMAT_VERSION, **plain}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Make a recipe from what `to_dict` gave.

        Parameters
        ----------
        values : mapping
            The settings. Those that are left out take their defaults.

        Returns
        -------
        Recipe
            The checked settings.
        """
        if not isinstance(values, Mapping):
            raise ValueError(f"a recipe must be a JSON object of settings; got {values!r:.80}")
        settings = dict(values)
        version = settings.pop("version", FORMAT_VERSION)
        if not isinstance(version, int | float):
            raise ValueError(f"the recipe's version must be a number; got {version!r:.40}")
        if version != FORMAT_VERSION:
            raise ValueError(
                f"the recipe has format version {version!r:.40}, and this release reads version "
                f"{FORMAT_VERSION}; a later one needs a newer napari-coherence"
            )
        if str(settings.get("model")).startswith(_OWN_FUNCTION):
            raise ValueError(
                f"the recipe's model is a Python {settings['model']:.80}, which a file cannot "
                "hold; replace it with from_dict({**settings, 'model': your_function})"
            )
        try:
            return cls(**known_settings(settings))
        except TypeError as error:
            raise ValueError(str(error)) from None

    def to_json(self) -> str:
        """Give the settings as JSON.

        Returns
        -------
        str
            The text that `save` writes.
        """
        return json.dumps(self.to_dict(), indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Make a recipe from JSON.

        Parameters
        ----------
        text : str or bytes
            Bytes may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

        Returns
        -------
        Recipe
            The checked settings.
        """
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        try:
            values = json.loads(text, object_pairs_hook=_without_repeats)
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
            raise ValueError(f"the recipe is not valid JSON: {error}") from None
        return cls.from_dict(values)

    def save(self, path: PathLike) -> None:
        """Write the recipe to a JSON file.

        A recipe whose model is a function cannot be saved.

        Parameters
        ----------
        path : path
            An existing file is replaced only when the new one is complete.
        """
        if callable(self.model):
            raise ValueError("a recipe whose model is a Python function cannot be saved to a file")
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a recipe file.

        Parameters
        ----------
        path : path
            A JSON object of fields and `"version": 1`. Fields may be left out.

        Returns
        -------
        Recipe
            The checked settings.
        """
        with Path(path).open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
        try:
            if len(content) > LARGEST_FILE:
                raise ValueError("it is too large for a recipe, whose size limit is 1 MiB")
            return cls.from_json(content)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in items:
        if name in values:
            raise ValueError(f"the recipe gives {name!r:.40} twice")
        values[name] = value
    return values


def known_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, unless one is not a field of a recipe."""
    for name in settings:
        if name not in FIELDS:
            close = difflib.get_close_matches(str(name).lower(), FIELDS, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(FIELDS)}"
            raise TypeError(f"{name!r:.40} is not a setting; {hint}")
    return settings
