"""One module a format, imported only when a file calls for it.

Each has ``read(path) -> Volume``, which takes `series` too if it is one of `SEVERAL`. Those that
write have ``write(volume, path, name, stream)``, and perhaps ``check(volume, name)``, which raises
what the format cannot hold. `name` is the output's final name in lower case. Those of `_SHARED`
have ``holds_image(path)``.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from ...volume import Volume
from ..ambiguity import Series, choose

WRITTEN = {
    "omezarr": (".ome.zarr", ".zarr"),
    "tiff": (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    "mrc": (".mrc", ".map", ".rec"),
    "nifti": (".nii.gz", ".nii"),
    "nrrd": (".nrrd",),
}
READ = WRITTEN | {
    "tiff": (*WRITTEN["tiff"], ".btf", ".tf8", ".lsm"),
    "mrc": (*WRITTEN["mrc"], ".mrcs", ".st", ".ali", ".ccp4", ".mrc.gz", ".map.gz"),
    "nrrd": (".nrrd", ".nhdr"),
    "dicom": (".dcm", ".dicom", ".ima"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp"),
    "npy": (".npy",),
}
SEVERAL = ("omezarr", "tiff", "dicom", "slices")  # a file may hold several images
_SHARED = ("omezarr", "mrc", "npy")  # files of other things have the same suffix


def match(path: Path, table: dict[str, tuple[str, ...]] = READ) -> tuple[str, str]:
    """The format that the name of `path` calls for and the suffix that says so, or blanks."""
    name = path.name.lower()
    found = ((kind, end) for kind, ends in table.items() for end in ends if name.endswith(end))
    return next(found, ("", ""))


def stem(path: Path) -> str:
    """The name of `path` without its format's suffix, which may have two parts."""
    return path.name[: len(path.name) - len(match(path)[1])] or path.name


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def files_in(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))


def identify(path: Path) -> str:
    """The format of an existing file or folder, or a blank."""
    if not path.is_dir():
        return match(path)[0] or ("dicom" if is_dicom(path) else "")
    if is_zarr(path):
        return "omezarr"
    files = files_in(path)
    slices = [file for file in files if match(file)[0] in ("tiff", "picture")]
    if 2 * len(slices) <= len(files) and any(identify(file) == "dicom" for file in files):
        return "dicom"
    return "slices" if slices else ""


def holds_image(path: Path) -> bool:
    """Whether it is ours to read. A damaged image is, so that the error can say what is wrong."""
    if not (kind := identify(path)):
        return False
    module = import_module(f"{__name__}.{kind}") if kind in _SHARED else None
    return module is None or module.holds_image(path)


def read(path: Path, series: Series) -> Volume:
    if kind := identify(path):
        if kind not in SEVERAL:
            choose([path.name], series)
        return import_module(f"{__name__}.{kind}").read(path, *[series] * (kind in SEVERAL))
    if path.is_dir():
        raise ValueError("the folder is not a Zarr, and holds no TIFF, PNG, JPEG or DICOM slices")
    raise ValueError(f"its format is unknown; the known suffixes are {_listing(READ)}")


def writer(path: Path) -> ModuleType:
    if kind := match(path, WRITTEN)[0]:
        return import_module(f"{__name__}.{kind}")
    raise ValueError(f"cannot write {path}: the name must end in one of {_listing(WRITTEN)}")


def _listing(table: dict[str, tuple[str, ...]]) -> str:
    return " ".join(end for ends in table.values() for end in ends)
