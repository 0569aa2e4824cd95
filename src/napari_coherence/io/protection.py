"""No output takes the place of an input."""

from collections.abc import Iterable
from pathlib import Path


def protect(inputs: Iterable[Path | None], outputs: Iterable[Path]) -> None:
    """Refuse outputs that are, hold or lie in an input, under whatever name."""
    known = {_identity(path): path for path in inputs if path and path.exists()}
    around = {_identity(up): path for path in known.values() for up in path.resolve().parents}
    for output in outputs:
        if path := known.get(_identity(output)) or around.get(_identity(output)):
            raise ValueError(f"the output {output} would replace the input {path}")
        for up in output.resolve().parents:
            if path := known.get(_identity(up)):
                raise ValueError(f"the output {output} would lie inside the input {path}")


def _identity(path: Path) -> tuple[int, int] | None:
    return ((status := path.stat()).st_dev, status.st_ino) if path.exists() else None
