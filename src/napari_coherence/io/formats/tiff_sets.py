"""An OME-TIFF or Micro-Manager image that is spread over several files."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import tifffile

from .. import sidecars

_FILES = ".//{*}TiffData/{*}UUID"


def open_set(path: Path) -> tifffile.TiffFile:
    """The file, with the description of its whole set, which another file may hold."""
    if not _is_companion(path):
        tiff = _open(path)
        if not (name := _described_in(tiff)):
            return tiff
        tiff.close()
        try:
            path = sidecars.data_file(path, name)
        except ValueError:
            raise ValueError(f"it is part of a set, whose file {name!r} is missing") from None
        if not _is_companion(path):
            return _open(path)
    text = path.read_text(encoding="utf-8-sig")
    if not (names := _file_names(text)):
        raise ValueError(f"{path.name} names no TIFF file")
    first = sidecars.data_file(path, names[0])
    return tifffile.TiffFile(first, omexml=_without_shares(first, text) or text)


def _open(path: Path) -> tifffile.TiffFile:
    tiff = tifffile.TiffFile(path)
    if not (text := _without_shares(path, tiff.ome_metadata)):
        return tiff
    tiff.close()
    return tifffile.TiffFile(path, omexml=text)


def _without_shares(path: Path, text: str | None) -> str | None:
    """If it names files on a network share, the description with those files beside `path`."""
    remote = {name for name in _file_names(text) if sidecars.is_on_another_share(path, name)}
    if not remote:
        return None
    root = ElementTree.fromstring(text or "")
    for element in root.iterfind(_FILES):
        if (name := element.get("FileName", "")) in remote:
            element.set("FileName", PureWindowsPath(name).name)
    return ElementTree.tostring(root, encoding="unicode")


def members(tiff: tifffile.TiffFile) -> list[Path]:
    """All files of the set that `tiff` describes."""
    own = Path(tiff.filehandle.path)
    if tiff.is_mmstack and "_MMStack" in own.name:
        start = own.name.partition("_MMStack")[0] + "_MMStack"
        return [file for file in own.parent.iterdir() if file.name.startswith(start)]
    return [own, *(own.parent / name for name in _file_names(tiff.ome_metadata))]


def in_folder(files: Sequence[Path]) -> list[Path]:
    """One file of each set. There are none if the first file that says it is OME stands alone."""
    found: list[Path] = []
    seen: set[Path] = set()
    for file in [f for f in files if ".ome" in f.name.lower()] or files[:1]:
        if file.resolve() in seen:
            continue
        try:
            with open_set(file) as tiff:
                together = {each.resolve() for each in (file, *members(tiff))}
                is_stack = tiff.is_mmstack
        except (tifffile.TiffFileError, IndexError) as error:
            raise ValueError(f"{file.name} is truncated or damaged: {error}") from error
        # A renamed file still has its old name in it.
        if not (is_stack or found or sum(each.exists() for each in together) > 1):
            return []
        if not together & seen:
            found.append(file)
        seen |= together
    return found


def _is_companion(path: Path) -> bool:
    return path.suffix.lower() in (".ome", ".xml")


def _described_in(tiff: tifffile.TiffFile) -> str | None:
    if len(tiff.pages) and not tiff.is_mmstack and "BinaryOnly" in (tiff.ome_metadata or ""):
        for element in _elements(tiff.ome_metadata, "{*}BinaryOnly"):
            return element.get("MetadataFile")
    return None


def _file_names(text: str | None) -> list[str]:
    names = (element.get("FileName") for element in _elements(text, _FILES))
    return list(dict.fromkeys(filter(None, names)))


def _elements(text: str | None, where: str) -> list[ElementTree.Element]:
    with suppress(ElementTree.ParseError):
        return ElementTree.fromstring(text or "").findall(where)
    return []
