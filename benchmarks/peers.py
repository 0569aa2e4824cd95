"""Other programs, each in an environment of its own, since their requirements clash."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

# The Python that each needs, if not ours, and its packages.
PEERS = {
    "itk": (
        "3.9",
        ["itk-anisotropicdiffusionlbr==1.2.1", "itk==5.2.1.post1", "numpy<1.24", "setuptools<70"],
    ),
    "diplib": (None, ["diplib", "numpy"]),
    "structure-tensor": (None, ["structure-tensor"]),
    "orientationpy": (None, ["orientationpy"]),
    "localthickness": (None, ["localthickness", "edt", "scipy", "matplotlib"]),
    "bm4d": (None, ["bm4d"]),  # for non-commercial use only
}
_NO_PEERS = "numpy", "setuptools", "scipy", "matplotlib"


class Missing(Exception):
    """A peer could not be installed or run."""


def _interpreter(version):
    if version is None:
        return sys.executable
    from_pyenv = sorted(Path.home().glob(f".pyenv/versions/{version}.*/bin/python"))
    found = from_pyenv[-1] if from_pyenv else shutil.which(f"python{version}")
    if found is None:
        raise Missing(f"needs Python {version}")
    return found


def _call(failure, *command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        raise Missing(failure)
    return done.stdout


def _environment(peer):
    version, packages = PEERS[peer]
    home = HERE / ".peers" / peer
    python = home / "bin" / "python"
    if not (home / "ready").exists():
        _call("no environment could be made", _interpreter(version), "-m", "venv", "--clear", home)
        _call("could not be installed", python, "-m", "pip", "install", "--quiet", *packages)
        (home / "ready").touch()
    return python


def versions(peer):
    """Those of its packages that are installed, as text."""
    names = [re.split("[=<]", package)[0] for package in PEERS[peer][1]]
    code = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"
    found = _call("failed to run", _environment(peer), "-c", code, *names).split()
    pairs = zip(names, found, strict=True)
    return ", ".join(f"{name} {version}" for name, version in pairs if name not in _NO_PEERS)


def run(peer, task, image, repeats=1, noise=0.0):
    """The best seconds of a task of `peer_tasks.py`, and its result if that is an image."""
    python = _environment(peer)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "image.npy"
        np.save(path, image)
        output = _call("failed to run", python, HERE / "peer_tasks.py", task, path, repeats, noise)
        return json.loads(output.splitlines()[-1]), np.load(path)
