"""The papers' equations in plain float64 NumPy, sharing no code with the package."""

import itertools
from functools import reduce

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import spsolve


def pack(matrices):
    """(*image, m, m) to the upper triangle by rows, (k, *image)."""
    return np.moveaxis(matrices[..., *np.triu_indices(matrices.shape[-1])], -1, 0)


def unpack(components):
    m = int(np.sqrt(2 * len(components)))
    matrices = np.empty((*components.shape[1:], m, m))
    for component, i, j in zip(components, *np.triu_indices(m), strict=True):
        matrices[..., i, j] = matrices[..., j, i] = component
    return matrices


def random_tensors(shape, seed=0):
    """A rough field with eigenvalues between 0 and 1."""
    rng, m = np.random.default_rng(seed), len(shape)
    frames = np.linalg.qr(rng.normal(size=(*shape, m, m)))[0]
    return frames * rng.uniform(size=(*shape, 1, m)) @ np.swapaxes(frames, -1, -2)


def _along(matrix, axis, shape):
    factors = [matrix if k == axis else sparse.identity(n) for k, n in enumerate(shape)]
    return reduce(sparse.kron, factors).tocsr()


def operators(tensors, spacing):
    """The matrices L_ll, and the sum of all L_ij for i ≠ j."""
    shape, diagonal, central = tensors.shape[:-2], [], []
    for axis, (n, side) in enumerate(zip(shape, spacing, strict=True)):
        forward = _along(np.diff(np.eye(n), axis=0), axis, shape)
        mean = abs(forward) / 2
        half_points = sparse.diags(mean @ tensors[..., axis, axis].ravel())
        diagonal.append(-forward.T @ half_points @ forward / side**2)
        central.append(mean.T @ forward / side)
    pairs = itertools.permutations(range(len(shape)), 2)
    mixed = sum(
        -central[i].T @ sparse.diags(tensors[..., i, j].ravel()) @ central[j] for i, j in pairs
    )
    return diagonal, mixed


def aos_step(u, tensors, step, spacing):
    """Weickert 1999, eq. 31."""
    diagonal, mixed = operators(tensors, spacing)
    v, m = u.ravel() + step * mixed @ u.ravel(), u.ndim
    solved = [spsolve((sparse.identity(u.size) - m * step * op).tocsc(), v) for op in diagonal]
    return np.mean(solved, axis=0).reshape(u.shape)


def explicit_step(u, tensors, step, spacing):
    """Weickert 1999, eq. 30."""
    diagonal, mixed = operators(tensors, spacing)
    return u + step * ((sum(diagonal) + mixed) @ u.ravel()).reshape(u.shape)


def nonnegative_step(u, tensors, step, spacing):
    """Welk 2006, Fig. 4c, link by link. A link along the border gives up half as much |b|."""
    scaled = tensors / np.outer(spacing, spacing)
    a, b, c = scaled[..., 0, 0], scaled[..., 0, 1], scaled[..., 1, 1]
    result, (rows, columns) = u.copy(), u.shape
    for y, x in np.ndindex(u.shape):
        weights = {
            (1, 0): lambda p: a[p] - abs(b[p]) * ((p[1] > 0) + (p[1] < columns - 1)) / 2,
            (0, 1): lambda p: c[p] - abs(b[p]) * ((p[0] > 0) + (p[0] < rows - 1)) / 2,
            (1, 1): lambda p: (abs(b[p]) + b[p]) / 2,
            (1, -1): lambda p: (abs(b[p]) - b[p]) / 2,
        }
        for (dy, dx), weight in weights.items():
            here, there = (y, x), (y + dy, x + dx)
            if y + dy < rows and 0 <= x + dx < columns:
                flux = step * (weight(here) + weight(there)) / 2 * (u[there] - u[here])
                result[here] += flux
                result[there] -= flux
    return result


def lbr_step(u, tensors, step):
    """Mirebeau 2015 in 2-D: Selling's D = Σ w·eeᵀ at each pixel, and links of w/2 to x ± e."""
    result = u.copy()
    for here in np.ndindex(u.shape):
        d, base = tensors[here], np.array([(1, 0), (0, 1), (-1, -1)])
        turns = (0, 1, 2), (1, 2, 0), (2, 0, 1)
        while acute := [(i, j) for i, j, _ in turns if base[i] @ d @ base[j] > 0]:
            a, b = base[list(acute[0])]
            base = np.array([-a, b, a - b])
        for (i, j, k), sign in itertools.product(turns, (-1, 1)):
            there = here[0] - sign * base[k][1], here[1] + sign * base[k][0]
            if 0 <= there[0] < u.shape[0] and 0 <= there[1] < u.shape[1]:
                flux = -step * (base[i] @ d @ base[j]) / 2 * (u[there] - u[here])
                result[here] += flux
                result[there] -= flux
    return result


def curvature_flow(u, time, spacing, step=0.05):
    """Weickert 1999, eq. 3, as Δu − ∇uᵀH∇u/|∇u|² by central differences, with mirrored borders."""
    for _ in range(round(time / step)):
        first = [
            ndimage.correlate1d(u, [-0.5, 0, 0.5], axis) / side for axis, side in enumerate(spacing)
        ]
        change = 0
        for i, j in np.ndindex(u.ndim, u.ndim):
            if i == j:
                second = ndimage.correlate1d(u, [1, -2, 1], i) / spacing[i] ** 2
            else:
                second = ndimage.correlate1d(first[i], [-0.5, 0, 0.5], j) / spacing[j]
            change += second * ((i == j) - first[i] * first[j] / sum(g * g for g in first))
        u = u + step * change
    return u


def _corners(padded, m):
    cells = [n - 1 for n in padded.shape[:m]]
    return [
        tuple(slice(k, k + n) for k, n in zip(corner, cells, strict=True))
        for corner in np.ndindex((2,) * m)
    ]


def on_cells(tensors):
    """The mean over each cell's corners, for the mirrored field."""
    m = tensors.shape[-1]
    padded = np.pad(tensors, [(1, 1)] * m + [(0, 0)] * 2, mode="edge")
    return np.mean([padded[at] for at in _corners(padded, m)], axis=0)


def haar_cycle(u, shrink):
    """Haar analysis of each cell of the mirrored image, `shrink`, synthesis, and the mean."""
    padded = np.pad(u, 1, mode="edge")
    haar = linalg.hadamard(2**u.ndim) / np.sqrt(2**u.ndim)
    corners = _corners(padded, u.ndim)
    cells = shrink(np.stack([padded[at] for at in corners], axis=-1) @ haar) @ haar
    total = np.zeros(padded.shape)
    for k, at in enumerate(corners):
        total[at] += cells[..., k]
    return total[(slice(1, -1),) * u.ndim] / 2**u.ndim


def lsas_step(u, cell_tensors, step, spacing, damping=0):
    """Welk 2006, eq. 20; a mirrored cell gains no coefficient across the border."""
    scaled = cell_tensors / np.outer(spacing, spacing)
    first_order = [2**k for k in reversed(range(u.ndim))]

    def shrink(coefficients):
        result = coefficients * np.exp(-4 * step * damping * np.trace(scaled, 0, -1, -2))[..., None]
        result[..., 0] = coefficients[..., 0]
        decayed = np.vecdot(linalg.expm(-4 * step * scaled), coefficients[..., None, first_order])
        for axis, k in enumerate(first_order):
            np.moveaxis(decayed[..., axis], axis, 0)[[0, -1]] = 0
            result[..., k] = decayed[..., axis]
        return result

    return haar_cycle(u, shrink)


def _integrate(gradient, sigma, rho, shape):
    """K_ρ, with the mirror inside the border layers as docs/methods.md says."""
    products = gradient[..., :, None] * gradient[..., None, :]
    for axis, (s, r, n) in enumerate(zip(sigma, rho, shape, strict=True)):
        inset, radius = min(round(1 + 0.7 * s), int(r / 2 + 0.5), (n - 1) // 4), int(3 * r + 0.5)
        if radius:
            length = products.shape[axis]
            mirrored = np.pad(np.arange(inset, length - inset), inset + radius, mode="symmetric")
            wide = ndimage.gaussian_filter1d(np.eye(length)[mirrored], r, 0, radius=radius)
            products = np.moveaxis(np.tensordot(wide[radius:-radius], products, (1, axis)), 0, axis)
    return products


def structure_tensor(u, sigma, rho, spacing, trims_border=True):
    """With the stencil of docs/methods.md, for σ of 0 or from 1 up."""
    side, voxels = (0.18 if sigma else 0), sigma / np.array(spacing)
    smooth = ndimage.gaussian_filter(u, np.sqrt(np.maximum(voxels**2 - 1 / 3, 0)))
    gradient = []
    for axis in range(u.ndim):
        part = smooth / spacing[axis]
        for other in range(u.ndim):
            taps = [-0.5, 0, 0.5] if other == axis else [side, 1 - 2 * side, side]
            part = ndimage.correlate1d(part, taps, other)
        gradient.append(part)
    limits = u.shape if trims_border else (1,) * u.ndim
    return _integrate(np.stack(gradient, axis=-1), voxels, rho / np.array(spacing), limits)


def cell_structure_tensor(u, sigma, rho):
    """Welk 2006, eq. 3, in 2-D."""
    v = np.pad(ndimage.gaussian_filter(u, sigma), 1, mode="edge")
    dy, dx = np.diff(v, axis=0), np.diff(v, axis=1)
    gradient = np.stack([dy[:, 1:] + dy[:, :-1], dx[1:] + dx[:-1]], axis=-1) / 2
    return _integrate(gradient, [sigma] * 2, [rho] * 2, u.shape)


def diffusivities(model, mu, threshold, alpha, m=2):
    """Each paper's formula, for eigenvalues on the last axis, largest first."""
    first, last = mu[..., :1], mu[..., -1:]
    index = np.arange(mu.shape[-1])
    with np.errstate(divide="ignore"):
        if model == "ced":
            kappa = sum((a - b) ** 2 for a, b in itertools.combinations(np.moveaxis(mu, -1, 0), 2))
            along = alpha + (1 - alpha) * np.exp(-threshold / kappa[..., None])
            return np.where(index == index[-1], along, alpha)
        if model == "eed":
            return np.where(index == 0, 1 - np.exp(-3.31488 * threshold**8 / first**4), 1)
        if model == "perona-malik":
            return np.ones_like(mu) / np.sqrt(1 + mu.sum(-1, keepdims=True) / threshold**2)
        if model == "linear":
            return np.ones_like(mu)
        level = threshold * mu.sum(-1).max()
        if model in ("itk-ced", "itk-cced"):
            numerator = level + mu * (model == "itk-cced")
            return alpha + (1 - alpha) * np.exp(-((numerator / (first - mu)) ** m))
        contrast = {"itk-eed": mu - last, "itk-ceed": mu, "itk-isotropic": first + 0 * mu}[model]
        return 1 - (1 - alpha) * np.exp(-((level / contrast) ** m))


def diffusion_tensor(structure, *model):
    values, vectors = np.linalg.eigh(structure)
    lambdas = diffusivities(model[0], values[..., ::-1], *model[1:])[..., ::-1]
    return vectors * lambdas[..., None, :] @ np.swapaxes(vectors, -1, -2)
