"""The command `napari-coherence`. Only its demo needs napari or Qt."""

import sys
from collections.abc import Sequence
from importlib import import_module

from . import console

__all__ = ["main"]

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 if some work failed, or 2 for wrong arguments."""
    advice = ""
    try:
        with console.tidy():
            # Imported here, so that Ctrl-C during the slow imports is answered too.
            from .arguments import parse

            options = parse(sys.argv[1:] if argv is None else argv)
            advice = options.on_interrupt
            return import_module(f"{__name__}.{options.command}").run(options)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.say(f"interrupted. {advice}")
        return _INTERRUPTED
    except console.MISTAKES as error:
        console.complain(error)
        return 1
