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


def _tensors(cubes, directions):
    """The mean ddᵀ where each cube is above 0, at each of four scales."""
    from scipy import ndimage

    found = []
    for cube in cubes.reshape(-1, *[cubes.shape[-1]] * 3):
        inside = ndimage.gaussian_filter(cube, 1) > 0
        vectors = [directions(cube, scale, inside) for scale in range(4)]
        vectors = [each[:, np.isfinite(each).all(axis=0)] for each in vectors]
        found.append([each @ each.T / max(each.shape[1], 1) for each in vectors])
    return np.array(found)


def structure_tensor_tensors(cubes):
    from structure_tensor import eig_special_3d, structure_tensor_3d

    def directions(cube, scale, inside):
        sigma, rho = ((0.7, 1), (1, 1.5), (1.5, 2.5), (2.5, 3))[scale]
        return eig_special_3d(structure_tensor_3d(cube, sigma, rho)[:, inside])[1][::-1]

    return _tensors(cubes, directions)


def orientationpy_tensors(cubes):
    import orientationpy

    def directions(cube, scale, inside):
        gradient = orientationpy.computeGradient(cube, mode="gaussian")
        tensor = orientationpy.computeStructureTensor(gradient, sigma=(1, 1.5, 2.5, 4)[scale])
        angles = orientationpy.computeOrientation(tensor[:, None, None][..., inside], mode="fiber")
        return orientationpy.anglesToVectors(angles).reshape(3, -1)

    return _tensors(cubes, directions)


def bm4d(image):
    import bm4d

    return bm4d.bm4d(image, float(sys.argv[4]))


def local_thickness(mask):
    """The radii, and beside them the CPU seconds."""
    import localthickness

    start = time.process_time()
    radii = localthickness.local_thickness(mask, scale=1)
    return np.stack([radii, np.full_like(radii, time.process_time() - start)])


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
