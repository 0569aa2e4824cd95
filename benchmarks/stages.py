"""Each stage beside the time to stream its arrays through memory, and its generated code."""

import re
from functools import partial

import numba

from napari_coherence.core import eigen, gaussian, pointwise, steering, tensor
from napari_coherence.core.block import Block
from napari_coherence.core.grid import Grid
from napari_coherence.core.models import ITK_CCED
from napari_coherence.core.schemes import SCHEMES, aos, differences, lbr, lsas, prepared, stencils
from napari_coherence.core.threads import ThreadPool
from napari_coherence.core.workspace import Workspace

from .report import publish, table
from .timing import SIDE, a_voxel, best, volume

SCALES = tensor.Scales((1.0,) * 3, (4.0,) * 3, (1.0,) * 3)
MODEL = steering.Formula(ITK_CCED, 1e-4, 0.01, 2.0)
STEP_BYTES = {
    "aos": 33,
    "explicit": 33,
    "lsas": 37,
    "lbr": 46,
}  # u, D, links or stencil, and result

KERNELS = {
    "Gaussian across rows": gaussian._across_rows,
    "Gaussian within planes": gaussian._within_planes,
    "gradient products": tensor._voxel_products,
    "eigenvalues and vectors": eigen.eigensystem,
    "eigen-analysis and model": steering._steer,
    "mixed terms": differences.add_mixed_terms,
    "line solves across rows": aos.across_rows,
    "line solves within planes": aos._within_planes,
    "LSAS cells": lsas._advance,
    "Selling's algorithm": stencils.decompose,
    "LBR fluxes": lbr._add_fluxes,
}


def bandwidth(pool):
    """Bytes a second, read and written together, when all threads copy far more than the cache."""
    grid = Grid((400, 400, 400))
    space, (source, target) = Workspace(grid, (1.0,) * 3, pool), grid.fields(2)
    source[:] = 1
    return 8 * grid.size / best(lambda: space.run(pointwise.copy, source, target))[0]


def stage_times(pool):
    """Name, seconds and the bytes a voxel that must be read or written."""
    image = volume()[None]

    def time_on(prepare, work, cells=False):
        """The best time of `work`, each time on what `prepare` makes of one block anew."""
        block = Block(image, None, SCALES.spacing, pool, cells=cells)
        return min(best(partial(work, block, prepare(block)), repeats=1)[0] for _ in range(5))

    def measure(block):
        return block.take_tensor(SCALES)

    def steer(block):
        MODEL.steer(block.space, measure(block))

    yield "structure tensor", time_on(lambda _: None, lambda block, _: measure(block)), 28
    yield (
        "eigenvalues and vectors",
        time_on(
            lambda block: block.measure(SCALES), lambda block, _: block.into_eigensystem(SCALES)
        ),
        60,
    )
    yield "eigen-analysis and model", time_on(measure, lambda b, j: MODEL.steer(b.space, j)), 48
    for name, scheme in SCHEMES.items():
        if 3 not in scheme.dimensions:
            continue

        def prepare(block, _=None, name=name):
            return prepared(name, block, None, 0.125, 0.1)

        def step(block, advance):
            advance(block.channels[0], block.spare[1], 1.0)

        written = {"lsas": 28, "lbr": 38}.get(name)
        yield (
            f"`{name}`, once per round",
            time_on(steer, prepare, scheme.on_cells),
            24 + (written or 0),
        )
        seconds = time_on(lambda block: steer(block) or prepare(block), step, scheme.on_cells)
        yield f"`{name}`, each step", seconds, STEP_BYTES[name]


def instructions(kernel):
    """How many of a kernel's float additions and multiplications are vector and scalar ones."""
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # cached code cannot be inspected
    fresh.compile(kernel.signatures[0])
    code = fresh.inspect_asm(kernel.signatures[0])
    x86 = re.findall(r"\bv?(?:add|sub|mul|fn?m(?:add|sub)\d+)([ps])[sd]\b", code)
    arm = [
        "p" if kind == "v" else "s"
        for kind in re.findall(r"\bf(?:add|sub|mul|ml[as])\s+([vsd])", code)
    ]
    return (x86 + arm).count("p"), (x86 + arm).count("s")


def main():
    with ThreadPool() as pool:
        rate = bandwidth(pool)
        rows = [
            (name, a_voxel(seconds), size, a_voxel(size * SIDE**3 / rate))
            for name, seconds, size in stage_times(pool)
        ]
    header = (
        "Stage",
        "ns per voxel",
        "Bytes per voxel",
        f"ns to stream them at {rate / 1e9:.0f} GB/s",
    )
    publish("performance.md", "stages", table(header, rows))
    counts = [(name, *instructions(kernel)) for name, kernel in KERNELS.items()]
    publish("performance.md", "instructions", table(("Kernel", "Vector", "Scalar"), counts))


if __name__ == "__main__":
    main()
