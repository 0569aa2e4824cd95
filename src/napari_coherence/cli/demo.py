"""`napari-coherence demo`."""

from argparse import Namespace

from ..widgets.demo import main


def run(options: Namespace) -> int:
    main(options.picture)
    return 0
