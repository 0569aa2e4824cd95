"""One module a format, imported only when a file calls for it.

Each has ``read(path) -> Volume``, which takes `series` too unless it is one of `_SINGLE`. Those of
`_SHARED` have ``holds_image(path)``. A module of `_WRITERS` has ``write(volume, path, name,
stream)``, and perhaps ``check(volume, name)``, which raises what the format cannot hold. `name` is
the output's final name in lower case.
"""

import itertools
import os
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from ...volume import Volume
from ..ambiguity import Series, choose
from ..layout import kept_header
from ..urls import Location, Url

WRITTEN = {
    "omezarr": (".ome.zarr", ".zarr"),
    "tiff": (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    "mrc": (".mrc", ".map", ".rec"),
    "nifti": (".nii.gz", ".nii"),
    "nrrd": (".nrrd",),
}
READ = WRITTEN | {
    "tiff": (*WRITTEN["tiff"], ".btf", ".tf8", ".tf2", ".lsm", ".companion.ome"),
    "mrc": (*WRITTEN["mrc"], ".mrcs", ".st", ".ali", ".ccp4", ".mrc.gz", ".map.gz"),
    "nrrd": (".nrrd", ".nhdr"),
    "dicom": (".dcm", ".dicom", ".ima"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp"),
    "npy": (".npy",),
    "hdf5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "imaris": (".ims",),
    "bdv": (".xml",),
    "metaimage": (".mha", ".mhd"),
    "headerless": (".vol", ".raw"),
    "vgi": (".vgi",),
    "reconstruction": (".pcr", ".xtekct", ".xtekvolume"),
    "amira": (".am",),
    "scanco": (".isq", ".isq;1"),  # VMS, on the scanner's computer, adds a version
    "czi": (".czi",),
    "nd2": (".nd2",),
    "lif": (".lif",),
    # BioIO is asked about any other file too. These are the ones that we claim in napari.
    "bioio": (".dv", ".r3d", ".oib", ".oif", ".oir", ".vsi", ".zvi", ".dm3", ".dm4"),
}
_WRITERS = {"omezarr": "omezarr_writing", "tiff": "tiff_writing"}
# One image a file.
_SINGLE = ("mrc", "nifti", "nrrd", "picture", "npy", "metaimage", "reconstruction", "scanco")
# Other things have the same suffix.
_SHARED = ("omezarr", "mrc", "npy", "hdf5", "bdv", "headerless", "reconstruction", "amira")
_OPTIONAL = {"czi": "czifile", "nd2": "nd2", "lif": "liffile"}
_MOST_SEARCHED = 200  # files and folders, for DICOM in a folder that may be somebody's home


def match(path: Location, table: dict[str, tuple[str, ...]] = READ) -> tuple[str, str]:
    """The format that the name of `path` calls for and the suffix that says so, or blanks."""
    name = path.name.lower()
    found = ((kind, end) for kind, ends in table.items() for end in ends if name.endswith(end))
    return next(found, ("", ""))


def stem(path: Location) -> str:
    """The name of `path` without its format's suffix, which may have two parts."""
    return path.name[: len(path.name) - len(match(path)[1])] or path.name


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_dicom(path: Path) -> bool:
    """Old files have no preamble, and begin with an element of group 2 or 8."""
    with path.open("rb") as file:
        start = file.read(1024)
    is_element = start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0"
    return start[128:132] == b"DICM" or (is_element and b"1.2.840.10008" in start)


def files_in(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))


def under(folder: Path) -> Iterator[Path]:
    """Each folder and its files, at any depth, without hidden ones."""
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(parent)
        yield from (Path(parent, name) for name in sorted(files) if not name.startswith("."))


def is_dicom_file(path: Path) -> bool:
    return path.is_file() and identify(path) == "dicom"


def identify(path: Location) -> str:
    """The format of an existing file or folder, or a blank."""
    if isinstance(path, Url):
        return "omezarr" if match(path)[0] in ("omezarr", "") else ""
    if not path.is_dir():
        return match(path)[0] or ("dicom" if is_dicom(path) else "")
    if is_zarr(path):
        return "omezarr"
    files = files_in(path)
    slices = [file for file in files if match(file)[0] in ("tiff", "picture")]
    if 2 * len(slices) <= len(files) and any(map(is_dicom_file, files)):
        return "dicom"
    if slices:
        return "slices"
    return "dicom" if any(map(is_dicom_file, itertools.islice(under(path), _MOST_SEARCHED))) else ""


def holds_image(path: Location) -> bool:
    """Whether it is ours to read. A damaged image is, so that the error can say what is wrong."""
    if not (kind := identify(path)):
        return False
    return kind not in _SHARED or _module(kind).holds_image(path)


def read(path: Location, series: Series) -> Volume:
    if kind := identify(path):
        if kind in _SINGLE:
            choose([path.name], series)
            return _module(kind).read(path)
        return _module(kind).read(path, series)
    if isinstance(path, Url):
        raise ValueError("only OME-Zarr is read from a URL; download the file first")
    if path.is_dir():
        raise ValueError("the folder is not a Zarr, and holds no TIFF, PNG, JPEG or DICOM slices")
    return _module("bioio").read(path, series)


def writer(path: Path) -> ModuleType:
    if kind := match(path, WRITTEN)[0]:
        return _module(_WRITERS.get(kind, kind))
    raise ValueError(f"cannot write {path}: the name must end in one of {listing(WRITTEN)}")


def lost_geometry(volume: Volume, path: Path) -> list[str]:
    """A note, if other programs will not find in the format of `path` how the volume is turned."""
    kind, n = match(path, WRITTEN)[0], len(volume.spacing)
    turn = np.array(volume.orientation or np.eye(n))
    if kept_header(volume, kind) or kind in ("nrrd", "") or np.allclose(turn, np.eye(n)):
        return []
    if kind == "nifti":
        is_square = np.allclose(turn.T @ turn, np.eye(n), atol=1e-4)
        return [] if is_square else ["ITK refuses a skewed grid as NIfTI; for that, write .nrrd."]
    return [
        f"{path.name} holds the image's rotation or flip for this plugin only. "
        "For other programs, write .nrrd or .nii."
    ]


def _module(kind: str) -> ModuleType:
    if library := _OPTIONAL.get(kind):
        try:
            import_module(library)
        except ImportError:
            raise ValueError(
                f"{kind.upper()} files need {library}: pip install 'napari-coherence[readers]', "
                f"or pip install {library}"
            ) from None
    return import_module(f"{__name__}.{kind}")


def listing(table: dict[str, tuple[str, ...]]) -> str:
    return " ".join(end for ends in table.values() for end in ends)
