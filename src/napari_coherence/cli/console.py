"""What the command prints beside its results: one line for each thing, on standard error."""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._machine import is_beyond_machine
from .._warnings import redirected

PROGRAM = "napari-coherence"
#: What a user or a machine can cause. Anything else is a bug, and keeps its traceback.
MISTAKES = (ValueError, TypeError, OSError, MemoryError)
#: Advice in Python's words, such as "give mask='specimen'".
_KEYWORD = re.compile(r"\b(mask|material|blur|sigma|rho|diameter)=(?:['\"](\w+)['\"]|(None))")


def say(message: object) -> None:
    print(f"{PROGRAM}:", " ".join(str(message).splitlines()).strip(), file=sys.stderr, flush=True)


def complain(error: BaseException, about: Path | str | None = None) -> None:
    """Report `error`, naming the input it is `about` unless it does so itself."""
    message = str(error) or type(error).__name__
    if isinstance(error, MemoryError) and is_beyond_machine(error):
        message = f"one array would outgrow all memory; check the shape and voxel size ({message})"
    elif isinstance(error, MemoryError) and "--memory" not in message:
        message = f"out of memory; give a lower --memory ({message})"
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if about is not None and str(about) not in message:
        message = f"{about}: {message}"
    say(f"error: {message}")


@contextmanager
def warnings_about(about: Path | str | None) -> Iterator[None]:
    """Print each warning of one input once. Python's filter would drop the next input's."""
    said: set[str] = set()

    def show(warning: Warning) -> None:
        text = _KEYWORD.sub(lambda m: f"--{m[1]} {m[2] or 'none'}", str(warning))
        if text not in said:
            said.add(text)
            say(f"warning: {text}" if about is None else f"warning: {about}: {text}")

    with redirected(show):
        yield


@contextmanager
def tidy() -> Iterator[None]:
    """Warnings as single lines, and any name printable on any terminal. Files get UTF-8."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    log = logging.getLogger("tifffile")  # it logs the damage that `read` then reports
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        log.setLevel(level)
