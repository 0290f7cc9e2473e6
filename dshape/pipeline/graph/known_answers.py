"""Small problems on which a process tries its compiled kernels, before it trusts them with work.

Code that was compiled for another CPU, or by a faulty compiler, can give wrong sums and no error.
Each answer is also found without numba. The arrays have the types that a run gives the kernels, so
the code that is tried is the code that runs.
"""

import itertools
import socket
from functools import cache
from pathlib import Path

import ducc0
import numpy as np
from scipy.special import eval_legendre, roots_legendre, spherical_jn

from dshape._errors import DshapeError
from dshape._jit import kernel_folders
from dshape.estimator.jobs import block_job, every_leg
from dshape.estimator.kernels import sweep
from dshape.estimator.passes import Pass
from dshape.sky import inpaint
from dshape.sky.alm import multipoles
from dshape.templates import radial
from dshape.templates.ideal import Whitened, ideal_fisher
from dshape.templates.separable import Block, Family, Terms
from dshape.templates.triples import all_triples

_LMAX = 35  # past two of the widest vectors, and on more than one zone of rings
_TOLERANCES: dict[type, float] = {np.float32: 1e-4, np.float64: 1e-6}  # skies are single


def _compare(what: str, found: np.ndarray, expected: np.ndarray, tolerance: float) -> None:
    error = abs(found - expected).max() / abs(expected).max()
    if not error < tolerance:
        folders = " or ".join(map(str, kernel_folders(Path(sweep.__file__))))
        raise DshapeError(
            f"On {socket.gethostname()}, the compiled code for {what} misses a known answer by "
            f"{error:.1g} of its size, so it was given no work. Unset NUMBA_CPU_NAME and "
            f"NUMBA_CPU_FEATURES, and delete the files *.kernel in {folders} and beside it. "
            "If that does not help, leave that machine out, and report it."
        )


def _block(lmax: int, dtype: type) -> Block:
    """Return every triplet of five legs, in two outputs, with more radii than are taken at once."""
    rng, n_radii = np.random.default_rng(0), 9
    families = []
    for limit, rank, n_legs in (lmax // 2, 2, 2), (lmax, 7, 3):
        basis = rng.normal(size=(limit + 1, 2, rank)) / limit
        expansion = rng.normal(size=(n_legs, n_radii, rank))
        families.append(Family(expansion.astype(dtype), basis.astype(dtype)))
    legs = np.array([*itertools.combinations_with_replacement(range(5), 3)])
    terms = Terms(legs, np.arange(len(legs)) % 2, rng.normal(size=len(legs)))
    radii = np.ones(n_radii)
    return Block(radii, radii, np.arange(5), np.ones(5), tuple(families), terms)


def _coefficients(block: Block) -> np.ndarray:
    """Return the terms in all six orders, shape (output, leg, leg, leg)."""
    terms, tensor = block.terms, np.zeros((2, *[len(block.labels)] * 3))
    for order in itertools.permutations(range(3)):
        np.add.at(tensor, (terms.output, *terms.legs.T[[*order]]), terms.coefficient)
    return tensor


def _check_radial_integral() -> None:
    rng, k, radii = np.random.default_rng(0), np.array([0.01, 0.3, 4.0]), np.linspace(10, 30, 19)
    weights, transfer, found = rng.random((2, 3)), rng.random((3, 12, 2)), np.zeros((12, 2, 2, 19))
    radial._integrate(k, weights, transfer, radii, found)
    bessel = spherical_jn(np.arange(12)[:, None, None], np.outer(k, radii))
    expected = np.einsum("gk,klx,lkr->lgxr", weights, transfer, bessel)
    _compare("radial integrals", found, expected, 1e-8)


def _check_ideal_fisher(dtype: type) -> None:
    block, l = _block(lmax := 6, dtype), np.arange(2, 7)
    part = Whitened.of_block(block, np.tile(np.eye(2), (lmax + 1, 1, 1)))
    legs, (cosine, weight) = block.filters()[2:].astype(float), roots_legendre(2 * lmax)
    reduced = np.einsum(
        "nabc,iaxr,jbyr,kczr->nijkxyz", _coefficients(block), legs, legs, legs, optimize="greedy"
    )
    legendre = (2 * l[:, None] + 1) * eval_legendre(l[:, None], cosine)
    modes = np.einsum("it,jt,kt,t->ijk", legendre, legendre, legendre, weight) / (8 * np.pi)
    expected = np.einsum("nijkxyz,mijkxyz,ijk->nm", reduced, reduced, modes) / 6
    found = ideal_fisher([part], all_triples(2, lmax), 2)
    _compare("the ideal Fisher matrix", found, expected, _TOLERANCES[dtype])


def _check_inpainting() -> None:
    rng = np.random.default_rng(0)
    values, share = rng.random(50, np.float32), rng.random(30, np.float32)
    around, expected = rng.integers(50, size=(30, 8), dtype=np.uint32), values.copy()
    for _ in range(3):
        expected[:30] = share * expected[around].sum(axis=1)
    _compare("inpainting", inpaint._diffuse(values, around, share, 3), expected, 1e-5)


def _check_estimator(dtype: type) -> None:
    block, l = _block(_LMAX, dtype), multipoles(_LMAX)
    skies = np.random.default_rng(1).normal(size=(2, 2, 2 * len(l))).astype(np.float32)
    skies = skies.view(np.complex64)
    skies[..., : _LMAX + 1].imag = 0
    one_pass = Pass(block, block, every_leg(block), len(skies), cubic=True)
    cubic, q = block_job([one_pass], 2, _LMAX, _LMAX)([*skies])

    grid = {"spin": 0, "lmax": _LMAX, "geometry": "GL"}
    shape = n_theta, n_phi = 3 * _LMAX // 2 + 2, 3 * _LMAX + 3
    legs, area = block.filters()[l].astype(float), ducc0.misc.GL_weights(*shape)[:, None]
    filtered = np.einsum("iaxr,sxi->sari", legs, skies)
    fields = np.reshape(
        [
            ducc0.sht.synthesis_2d(alm=alm[None], ntheta=n_theta, nphi=n_phi, **grid)
            for alm in filtered.reshape(-1, len(l))
        ],
        (*filtered.shape[:3], -1),
    )
    pairs = np.einsum("sbrp,scrp->sbcrp", fields, fields)
    opened = np.tensordot(_coefficients(block), pairs, ((2, 3), (1, 2)))  # (n, a, s, r, p)
    opened *= np.broadcast_to(area, shape).ravel()
    back = [
        ducc0.sht.adjoint_synthesis_2d(map=ring[None], **grid)
        for ring in opened.sum(axis=2).reshape(-1, *shape)
    ]
    expected = np.einsum("iaxr,nari->nxi", legs, np.reshape(back, (2, *filtered.shape[1:])))
    _compare("Q", q, expected, _TOLERANCES[dtype])
    expected = np.einsum("nasrp,sarp->sn", opened, fields) / 6
    _compare("cubic terms", cubic, expected, _TOLERANCES[dtype])


@cache
def check_template_kernels() -> None:
    """Try, once in each process, the kernels that make templates and ideal Fisher matrices."""
    _check_radial_integral()
    for dtype in _TOLERANCES:
        _check_ideal_fisher(dtype)


@cache
def check_map_kernels() -> None:
    """Try, once in each process, the kernels that meet maps. A forecast need not compile them."""
    _check_inpainting()
    for dtype in _TOLERANCES:
        _check_estimator(dtype)
