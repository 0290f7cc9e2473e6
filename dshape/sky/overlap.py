"""How large a triangle on the sky a mask leaves whole."""

import ducc0
import numpy as np

_SAMPLES, _CANDIDATES = 2**14, 2**20
_RADII = np.geomspace(1e-4, 0.5, 38)


def largest_radius(mask: np.ndarray, loss: float) -> float:
    """Return the radius (rad) of equilateral triangles of which `mask` cuts the share `loss`.

    `mask` is a HEALPix map (field, pixel), and weights each corner. The radius is infinite if no
    triangle loses so much.
    """
    n_pixels, rng = mask.shape[1], np.random.default_rng(0)
    pixels = ducc0.healpix.Healpix_Base(round(np.sqrt(n_pixels / 12)), "RING")

    def weight(index: np.ndarray) -> np.ndarray:
        return mask[:, index].mean(axis=0, dtype=float)

    candidates = np.arange(0, n_pixels, n_pixels // _CANDIDATES | 1)
    if not (total := np.cumsum(weight(candidates)))[-1]:
        return float(_RADII[0])  # the mask keeps only a few pixels
    first = candidates[np.searchsorted(total, total[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)]
    corner = pixels.pix2vec(first)
    along = np.cross(corner, rng.standard_normal(corner.shape))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    directions = np.array([along, along / 2 + np.cross(corner, along) * 3**0.5 / 2])
    kept = [
        weight(pixels.vec2pix(np.cos(side) * corner + np.sin(side) * directions)).prod(axis=0)
        for side in 3**0.5 * _RADII
    ]
    lost = 1 - np.mean(kept, axis=1) / np.mean(weight(first) ** 2)
    return float(np.interp(loss, np.maximum.accumulate(lost), _RADII, right=np.inf))
