"""No output takes the place of an input."""

import os
from collections.abc import Iterable
from pathlib import Path


def protect(inputs: Iterable[Path | str | None], outputs: Iterable[Path]) -> None:
    """Refuse outputs that are, hold or lie in an input, under whatever name. Text is a URL."""
    known = {_identity(path): path for path in inputs if isinstance(path, Path) and path.exists()}
    around = {_identity(up): path for path in known.values() for up in path.resolve().parents}
    for output in outputs:
        if path := known.get(_identity(output)) or around.get(_identity(output)):
            raise ValueError(f"the output {output} would replace the input {path}")
        for up in output.resolve().parents:
            if path := known.get(_identity(up)):
                raise ValueError(f"the output {output} would lie inside the input {path}")


def _identity(path: Path) -> tuple[int, int] | str | None:
    if not path.exists():
        return None
    if (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(path.resolve())  # some network drives number no files
