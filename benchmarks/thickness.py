"""Thickness and surface against known bodies, and on real bone against `localthickness`.

`python -m benchmarks.thickness bodies surface bone`
"""

import sys
import time

import numpy as np

import napari_coherence as nc
from napari_coherence.morphometry.phases import MATERIAL, PORES
from napari_coherence.morphometry.surface import crofton_steps, surface_shares

from . import peers, phantoms, report
from .bodies import KINDS, body

PAGE = "accuracy.md"
SPACINGS = (1, 1, 1), (2, 1, 1), (3, 1, 1), (1, 1), (3, 1)
DIAMETERS = 2, 3, 4, 5, 6.5, 8, 10, 13, 17, 22, 30


def _name(spacing):
    return ":".join(map(str, spacing))


def bodies():
    rng, rows = np.random.default_rng(1), []
    for spacing in SPACINGS:
        for kind in KINDS if len(spacing) == 3 else ("ball", "plate"):
            cases = []
            for diameter in DIAMETERS:
                for _ in range(12 if diameter <= 10 or kind == "ball" else 2):
                    mask, middle = body(kind, diameter, spacing, rng)
                    if middle.any():
                        found = nc.thickness(mask, spacing=spacing)[middle].mean()
                        cases.append((diameter, found - diameter))
            diameters, errors = np.transpose(cases)
            within = np.abs(errors) <= np.maximum(0.05 * diameters, max(spacing) / 2)
            worst = np.abs(errors).argmax()
            name = kind if len(spacing) == 3 else {"ball": "disc", "plate": "band"}[kind]
            row = f"{within.sum()} of {len(within)}", f"{errors.mean():+.2f}"
            rows.append(
                [_name(spacing), name, *row, f"{errors[worst]:+.2f} at {diameters[worst]:g}"]
            )
    rows = [[cell.replace("-", "−") for cell in row] for row in rows]
    header = ["Voxel", "Body", "Within the limit", "Mean error", "Worst, at this diameter"]
    report.publish(PAGE, "bodies", report.table(header, rows))


def _area(mask, spacing):
    steps, weights = crofton_steps(spacing, mask.shape)
    shares = surface_shares(np.where(mask, MATERIAL, PORES), steps, weights)
    return shares.sum(dtype=float) * np.prod(spacing)


def surface():
    """Stacks of plates, 9 thick and 24 apart, and balls of diameter 20."""
    rng, rows = np.random.default_rng(1), []
    for spacing in SPACINGS[:3]:
        places = np.indices([96 // side for side in spacing]).T * spacing
        ratios = []
        for normal in *np.eye(3)[:2], *rng.normal(size=(30, 3)):
            mask = (places @ normal / np.linalg.norm(normal) + 4.5).T % 24 < 9
            ratios.append(_area(mask, spacing) / 96**3 / (2 / 24))
        balls = [
            _area(body("ball", 20, spacing, rng)[0], spacing) / (400 * np.pi) for _ in range(8)
        ]
        row = [f"{np.mean(balls):.3f}", f"{np.mean(ratios[2:]):.3f}"]
        row += [f"{min(ratios[2:]):.2f} to {max(ratios[2:]):.2f}", f"{min(ratios[:2]):.2f}"]
        rows.append([_name(spacing), *row])
    header = ["Voxel", "Balls", "Oblique plates", "Their range", "Plates along the grid, at worst"]
    report.publish(PAGE, "surface", report.table(header, rows))


def bone():
    volume = nc.read(phantoms.PUBLIC_DATA / "volumes" / "trabecular_bone_slices", warn=False)
    material, rows = nc.segment(np.asarray(volume.data), material="bright"), []
    nc.thickness(material[:40, :40, :40])
    for name, mask in ("bone", material), ("pores", ~material):
        wall, cpu = time.perf_counter(), time.process_time()
        ours = nc.thickness(mask)[mask]
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        seconds, (radii, its_cpu) = peers.run("localthickness", "local_thickness", mask)
        theirs = 2 * radii[mask]
        for program, values, times in (
            ("ours", ours, (wall, cpu)),
            ("`localthickness`", theirs, (seconds, its_cpu.flat[0])),
        ):
            numbers = values.mean(dtype=float), values.std(dtype=float)
            rows.append(
                [name, program, *(f"{n:.2f}" for n in numbers), *(f"{t:.1f}" for t in times)]
            )
    header = ["Of", "Program", "Mean", "Standard deviation", "Seconds", "CPU seconds"]
    note = f"{peers.versions('localthickness')}; {report.machine()}."
    report.publish(PAGE, "bone", f"{report.table(header, rows)}\n\n{note}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("bodies", "surface", "bone"):
        if part != "bone" or phantoms.PUBLIC_DATA.is_dir():
            globals()[part]()
