"""The commands and their flags."""

import argparse
import difflib
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from .._checks import Spec
from ..diffusion.presets import PRESETS
from ..diffusion.recipe import FIELDS
from ..estimate.material import FIBER_MATERIALS, MATERIALS, MORE
from ..estimate.scales import AUTO_FIELDS, MAP_RHO, RHO, SIGMA
from ..execution.series import BLUR
from ..framing.given import SIDE
from ..io import formats
from ..io.urls import locate
from ..io.writing import NEWEST_OME, OME_VERSIONS
from ..measuring.blocks import parse_blocks
from ..measuring.partition import SHELLS
from ..orienting.directions import EIGENVECTORS
from ..volume.frames import FRAMES
from . import values
from .console import PROGRAM, say

_FORMATS = [suffix[1:] for suffixes in formats.WRITTEN.values() for suffix in suffixes]
_RESUME = "Run the same command again to resume; --skip-existing skips finished outputs."
_IMAGE = {"metavar": "FILE", "type": locate}
_LISTED_WORDS = {"--maps": values.ORIENTATION_MAPS, "--blocks": ("all",)}
_SIGNED = ("--material", "--around", "--plane", "--more")
_BATCH = "With several inputs, OUT is a folder, and each output takes the name of its input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.flags: list[str] = []

    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)

    def section(self, title: str) -> Callable[..., None]:
        """A function that adds a flag under `title` in the help."""
        group = self.add_argument_group(title)

        def add(flag: str, help: str, parse: Any = None, **settings: Any) -> None:
            self.flags.append(flag)
            settings |= {"type": _typed(parse)} if parse else {}
            group.add_argument(flag, help=help.replace("%", "%%"), **settings)

        return add


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options of one command. Flags may stand before, between or after its paths."""
    top = _Parser(prog=PROGRAM, description="Coherence-enhancing diffusion and fibre orientation.")
    top.add_argument("--version", action="version", version=f"{PROGRAM} {version(PROGRAM)}")
    chooser = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands = {}
    for name, describe in _COMMANDS.items():
        summary = describe.__doc__
        commands[name] = chooser.add_parser(name, help=summary, description=summary)
        commands[name].set_defaults(command=name, on_interrupt="")
        describe(commands[name])
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)  # which prints the help, the version or an error

    parser, words = commands[argv[0]], _attach_negatives(_join_lists(argv[1:]))
    for word in words[: words.index("--") if "--" in words else None]:
        flag = word.partition("=")[0]
        if flag.startswith("--") and flag not in (*parser.flags, "--help"):
            close = difflib.get_close_matches(flag, parser.flags, 1)
            advice = f"; did you mean {close[0]}?" if close else ""
            parser.error(f"there is no flag {flag}{advice}")
    options = parser.parse_args(words) if "--" in words else parser.parse_intermixed_args(words)
    flags = (word.partition("=")[0] for word in words if word.startswith("--"))
    options.given = {flag[2:].replace("-", "_") for flag in flags}
    if "inputs" in options:
        options.inputs = [path for given in options.inputs for path in values.expanded(given)]
    return options


def _join_lists(words: Sequence[str]) -> list[str]:
    """Take ``--rho 2 4 4`` for ``--rho 2,4,4``. With `nargs`, a flag would swallow the paths."""
    several = (_flag(name) for name, spec in FIELDS.items() if spec.several)
    numbers = {
        "--spacing",
        "--blocks",
        "--shape",
        "--blur",
        "--material",
        "--around",
        "--plane",
        *several,
    }
    joined: list[str] = []
    for word in words:
        flag = joined[-2] if len(joined) > 1 else ""
        pattern = values.GREY if flag == "--material" else values.NUMBER
        number = flag in numbers and pattern.fullmatch(word) and not Path(word).exists()
        if number or word in _LISTED_WORDS.get(flag, ()):
            joined[-1] = f"{joined[-1].rstrip(',')},{word}"
        else:
            joined.append(word)
    return joined


def _attach_negatives(words: Sequence[str]) -> list[str]:
    """argparse would take the value of ``--material -5,10`` for a flag."""
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] in _SIGNED and word[:1] == "-" and values.GREY.match(word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _filter(parser: _Parser) -> None:
    """Filter images with anisotropic diffusion."""
    _add_batch(parser)
    add = parser.section("recipe (lengths are in finest voxel sides; flags override a preset)")
    add("--preset", "Ready-made settings.", choices=PRESETS)
    add("--recipe", "A saved recipe, or an image that was filtered with one.", **_FILE)
    for name in FIELDS:
        _add_field(add, name, FIELDS[name], argparse.SUPPRESS)
    add("--background", "For denoise: a mask of a region that holds only noise.", **_IMAGE)
    add("--repeat", "For denoise: an independent scan of the same specimen.", **_IMAGE)
    _add_input(parser, mask=True)
    add = _add_output(parser, batch=True)
    add(
        "--dtype",
        "The output's number type, such as uint16, or 'same' for the input's. Integers are "
        "rounded and clipped. Default: float32, or float64 for float64 input.",
        parse=values.dtype,
    )
    _add_running(parser)


def _segment(parser: _Parser) -> None:
    """Save a mask that is 1 on the material: the voxels that measure counts."""
    _add_batch(parser)
    add = parser.section("analysis")
    _add_material(add, MATERIALS)
    _add_field(add, "more", MORE, 0.0)
    _add_blur(add)
    _add_record(add)
    _add_input(parser, mask=True)
    _add_report(_add_output(parser, batch=True))
    _add_running(parser)


def _thickness(parser: _Parser) -> None:
    """Save the local thickness of a mask, or of an image's material."""
    _add_batch(parser)
    add = parser.section("analysis")
    add("--pores", "Measure the space between the material.", action="store_true")
    _add_material(add, MATERIALS, None)
    _add_blur(add)
    _add_input(parser, mask=True)
    add = _add_output(parser, batch=True)
    add("--histogram", "Save a histogram: .png, .svg, .pdf or .csv.", **_FILE)
    _add_running(parser)


def _orient(parser: _Parser) -> None:
    """Save the direction and coherence of the structure at every voxel."""
    _add_batch(parser)
    add = _add_scales(parser, SIGMA, RHO)
    add(
        "--maps",
        f"What to save, as channels: some of {', '.join(values.ORIENTATION_MAPS)}. "
        "Default: direction,coherence.",
        metavar="NAME,…",
        parse=values.maps,
        default=("direction", "coherence"),
    )
    _add_input(parser, mask=True)
    _add_output(parser, batch=True)
    _add_running(parser)


def _measure(parser: _Parser) -> None:
    """Tabulate direction and alignment, for each image, label, block or family."""
    parser.usage = "%(prog)s IN [IN ...] [OUT.csv | OUT.vtk] [flags]"
    _add_paths(parser, "Images, and optionally a file for the table. Without one, it is printed.")
    add = _add_scales(parser, "auto", "auto")
    _add_field(add, "map_rho", MAP_RHO, None)
    _add_material(add, MATERIALS)
    _add_blur(add)
    add("--labels", "A label image: one row for each label other than 0.", **_IMAGE)
    add(
        "--blocks",
        "One row for each block of this many voxels. 8,all,all gives a depth profile along z.",
        metavar="N[,N…]",
        parse=parse_blocks,
    )
    add(
        "--families",
        "One row for each of N crossing families of fibres.",
        metavar="N|auto",
        parse=values.families,
    )
    add(
        "--morphometry",
        "Add thickness, separation, surface density and connectivity density, as for bone.",
        action="store_true",
    )
    add(
        "--eigenvector",
        "What to average: the direction of fibres (default), or the normal of sheets.",
        choices=EIGENVECTORS,
        default="direction",
    )
    _add_frame(add)
    _add_record(add)
    add = _add_specimen_frame(parser)
    add("--side", SIDE.help, choices=SIDE.choices, default="both")
    _add_field(add, "shells", SHELLS, None)
    _add_input(parser, mask=True)
    add = _add_output(parser, batch=False)
    _add_report(add)
    add("--rose", "Save a rose plot: .png, .svg or .pdf.", **_FILE)
    add("--pole", "Save an equal-area pole figure.", **_FILE)
    add(
        "--plane",
        "The plane of those two, or its normal. Default: auto, the one that the fibres lie in.",
        metavar="auto|yx|zx|zy|Z,Y,X",
        parse=values.plane,
        default="auto",
    )
    add("--profile", "Save a plot of the shells, or else of the blocks against depth.", **_FILE)
    add("--time-plot", "Save a plot of a series against time.", **_FILE)
    _add_running(parser)


def _trace(parser: _Parser) -> None:
    """Trace single fibres or a network, and tabulate length, diameter and direction."""
    parser.usage = "%(prog)s IN [IN ...] [OUT.csv | OUT.vtk | OUT.swc] [flags]"
    _add_paths(parser, "Images, and optionally OUT. Without OUT, the table is printed.")
    add = parser.section("analysis")
    _add_material(add, FIBER_MATERIALS)
    add(
        "--diameter",
        "The expected diameter, in the unit of the voxel size.",
        metavar="N",
        type=float,
    )
    add("--branches", "Trace a network, as segments between junctions.", action="store_true")
    add(
        "--min-length",
        "Leave out shorter fibres, or a network's shorter twigs. In the unit of the voxel size.",
        metavar="N",
        type=float,
    )
    _add_blur(add)
    add("--labels", "A label image: each row names the label that most of it lies in.", **_IMAGE)
    _add_frame(add)
    _add_record(add)
    _add_specimen_frame(parser)
    _add_input(parser, mask=True)
    add = _add_output(parser, batch=False)
    _add_report(add)
    add("--histograms", "Save histograms of the table: .png, .svg or .pdf.", **_FILE)
    add("--summary", "Save the totals and means: .csv.", **_FILE)
    add("--junctions", "Save the table of a network's junctions: .csv.", **_FILE)
    add("--label-image", "Save an image with the id of each fibre on its voxels.", **_FILE)
    _add_running(parser)


def _info(parser: _Parser) -> None:
    """Show how files are read: axes, voxel size, position and recipe."""
    _add_paths(parser)
    _add_input(parser, mask=False)
    add = parser.section("output")
    add("--noise", "Measure the noise too. This reads the voxels.", action="store_true")


def _compile(parser: _Parser) -> None:
    """Compile all kernels now, so that no later run, worker or container has to."""
    add = parser.section("output")
    add("--quiet", "Say only where the kernels are.", action="store_true")


def _demo(parser: _Parser) -> None:
    """Show a filtered sample in napari, or draw it where there is no display."""
    add = parser.section("output")
    add("--picture", "Where to draw it. Default: demo.png.", default=Path("demo.png"), **_FILE)


_COMMANDS = {
    "filter": _filter,
    "segment": _segment,
    "thickness": _thickness,
    "orient": _orient,
    "measure": _measure,
    "trace": _trace,
    "info": _info,
    "compile": _compile,
    "demo": _demo,
}


def _add_paths(parser: _Parser, help: str = "Files, folders, or URLs of OME-Zarr.") -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", type=locate, help=help)


def _add_batch(parser: _Parser) -> None:
    parser.usage, parser.epilog = "%(prog)s IN [IN ...] OUT [flags]", _BATCH
    parser.set_defaults(on_interrupt=_RESUME)
    _add_paths(parser)
    parser.add_argument("output", metavar="OUT", help=f"Ends in one of .{' .'.join(_FORMATS)}")


def _add_scales(parser: _Parser, *defaults: float | str) -> Callable[..., None]:
    add = parser.section("analysis (lengths are in finest voxel sides)")
    for (name, spec), default in zip(AUTO_FIELDS.items(), defaults, strict=True):
        _add_field(add, name, replace(spec, help=f"{spec.help} Default: {default}."), default)
    return add


def _add_material(
    add: Callable[..., None], kinds: Sequence[str], default: str | None = "auto"
) -> None:
    add(
        "--material",
        "The material: a kind of structure, the grey values from LOW up to HIGH, or a mask of it. "
        f"Default: {default or 'IN is a mask itself'}.",
        metavar="|".join([*kinds, "LOW[,HIGH]", "FILE"]),
        parse=values.material,
        default=default,
    )


def _add_blur(add: Callable[..., None]) -> None:
    _add_field(add, "blur", replace(BLUR, help=f"{BLUR.help} Default: auto."), "auto")


def _add_record(add: Callable[..., None]) -> None:
    add(
        "--record",
        "Apply the settings and the automatic choices of an earlier run: its table, or its mask. "
        "Flags override them.",
        **_FILE,
    )


def _add_report(add: Callable[..., None]) -> None:
    add("--report", "Save a report of all inputs as one page: .html.", **_FILE)


def _add_frame(add: Callable[..., None]) -> None:
    add(
        "--frame",
        "The axes of directions and angles: the image's own z, y and x (default), or the world's, "
        "with the file's rotation applied.",
        choices=FRAMES,
        default="image",
    )


def _add_specimen_frame(parser: _Parser) -> Callable[..., None]:
    add = parser.section("axis and surface")
    add(
        "--around",
        "Give angles around the axis through two points, in voxel indices. In 2-D, one centre Y,X.",
        metavar="Z,Y,X,Z,Y,X",
        parse=values.points,
    )
    add(
        "--surface",
        "Give angles and distances to the border of a mask, of each label, or of the specimen.",
        metavar="FILE|specimen",
        parse=values.mask,
    )
    return add


def _add_field(add: Callable[..., None], name: str, spec: Spec, default: Any) -> None:
    forms = [] if spec.low is None else ["N[,N…]" if spec.several else "N"]
    add(
        _flag(name),
        spec.help,
        metavar="|".join([*forms, *spec.choices] + (["none"] if spec.optional else [])),
        parse=lambda text: spec.check(name, spec.parse(text)),
        default=default,
    )


def _add_input(parser: _Parser, mask: bool) -> None:
    add = parser.section("input")
    add("--spacing", "The voxel size, in place of the file's.", metavar="Z,Y,X", parse=values.sides)
    add("--unit", "Its unit, such as um, nm or mm.", parse=values.unit)
    add("--series", "Which image of a file that has several: a number, a name or a data set.")
    add("--axes", "What the axes that `info` shows really are, such as zyxc.")
    add(
        "--shape",
        "The numbers of voxels, for a file without a header.",
        metavar="Z,Y,X",
        parse=values.shape,
    )
    add("--raw-dtype", "Its number type, such as uint16, or >u2 if big-endian.", metavar="TYPE")
    add("--offset", "The bytes to skip before the first voxel.", metavar="N", type=int, default=0)
    if mask:
        add(
            "--mask",
            "Voxels where this image is 0 are ignored, and stay unchanged. 'specimen' finds the "
            "outline of a specimen in air.",
            metavar="FILE|specimen",
            parse=values.mask,
        )


def _add_output(parser: _Parser, batch: bool) -> Callable[..., None]:
    add = parser.section("output")
    add("--overwrite", "Replace an existing output.", action="store_true")
    if batch:
        add("--skip-existing", "Skip inputs whose output exists.", action="store_true")
        add(
            "--format",
            "The suffix of outputs in a folder. Default: the input's, or else ome.zarr.",
            metavar="SUFFIX",
            type=lambda text: text.lstrip("."),
            choices=_FORMATS,
        )
        add(
            "--ome-version",
            "The version of an OME-Zarr output: 0.5 (default), or 0.4 for programs that cannot "
            "read Zarr 3.",
            choices=OME_VERSIONS,
            default=NEWEST_OME,
        )
    return add


def _add_running(parser: _Parser) -> None:
    add = parser.section("running")
    add(
        "--memory",
        "The working memory, such as 2GiB. Default: a quarter of the machine's, up to 16GiB.",
        metavar="SIZE",
        parse=values.size,
    )
    add("--scheduler", "Run on the Dask cluster at this address.", metavar="ADDRESS")
    add("--quiet", "Print only warnings and errors.", action="store_true")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _typed(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse passes on the words of only one kind of error."""

    def converted(text: str) -> Any:
        try:
            return convert(text)
        except (TypeError, ValueError) as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return converted


_FILE = {"metavar": "FILE", "parse": values.path}
