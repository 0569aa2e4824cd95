"""Runs in a peer's environment: `peer_tasks.py TASK IMAGE.npy REPEATS NOISE` prints the seconds.

All use σ = 1 and ρ = 4, and as many threads as they take by themselves.
"""

import sys
import time

import numpy as np


def itk_cced(image):
    import itk

    source = itk.image_from_array(image)
    diffusion = itk.CoherenceEnhancingDiffusionImageFilter.New(source)
    diffusion.SetEnhancement(1)  # cCED
    diffusion.SetLambda(0.02)
    diffusion.SetDiffusionTime(4)
    diffusion.SetNoiseScale(1)
    diffusion.SetFeatureScale(4)
    diffusion.Update()
    return itk.array_from_image(diffusion.GetOutput())


def diplib_ced(image):
    import diplib

    return np.asarray(diplib.CoherenceEnhancingDiffusion(diplib.Image(image), 1, 4, 1))


def diplib_orientation(image):
    import diplib

    tensor = diplib.StructureTensor(diplib.Image(image), gradientSigmas=[1], tensorSigmas=[4])
    diplib.StructureTensorAnalysis(tensor, ["l1", "l2", "l3", "phi3", "theta3"])


def structure_tensor(image):
    from structure_tensor import eig_special_3d, structure_tensor_3d

    eig_special_3d(structure_tensor_3d(image, 1, 4))


def orientationpy(image):
    import orientationpy

    tensor = orientationpy.computeStructureTensor(orientationpy.computeGradient(image), sigma=4)
    orientationpy.computeOrientation(tensor, mode="fiber")


def bm4d(image):
    import bm4d

    return bm4d.bm4d(image, float(sys.argv[4]))


if __name__ == "__main__":
    task, image = globals()[sys.argv[1]], np.load(sys.argv[2])
    task(np.ascontiguousarray(image[:16, :16, :16]))  # imports, and any compilation
    seconds = []
    for _ in range(int(sys.argv[3])):
        start = time.perf_counter()
        result = task(image)
        seconds.append(time.perf_counter() - start)
    if result is not None:
        np.save(sys.argv[2], result)
    print(min(seconds))
