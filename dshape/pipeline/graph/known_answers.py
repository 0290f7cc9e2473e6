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
from dshape.estimator.contraction import Entries
from dshape.estimator.jobs import block_job, every_leg
from dshape.estimator.kernels import sweep
from dshape.estimator.pair_sums import PairSums
from dshape.estimator.passes import Pass
from dshape.estimator.tensor import tensor_job
from dshape.sky import inpaint, lensing
from dshape.sky.alm import alm_size, multipoles
from dshape.templates import radial
from dshape.templates.bands import Basis
from dshape.templates.ideal import Whitened, ideal_fisher
from dshape.templates.separable import Block, Family, Templates, Terms
from dshape.templates.triples import all_triples

_LMAX = 35  # past two of the widest vectors, and on more than one zone of rings
_GRID = {"spin": 0, "lmax": _LMAX, "geometry": "GL"}
_SHAPE = 3 * _LMAX // 2 + 2, 3 * _LMAX + 3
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


def _skies() -> np.ndarray:
    skies = np.random.default_rng(1).normal(size=(2, 2, 2 * alm_size(_LMAX))).astype(np.float32)
    skies = skies.view(np.complex64)
    skies[..., : _LMAX + 1].imag = 0
    return skies


def _maps(alm: np.ndarray) -> np.ndarray:
    """Return `alm` (..., lm) on a grid where triple products are exact, shape (..., pixel)."""
    options = {"ntheta": _SHAPE[0], "nphi": _SHAPE[1], **_GRID}
    maps = [
        ducc0.sht.synthesis_2d(alm=one[None], **options) for one in alm.reshape(-1, alm.shape[-1])
    ]
    return np.reshape(maps, (*alm.shape[:-1], -1))


def _areas() -> np.ndarray:
    return ducc0.misc.GL_weights(*_SHAPE).repeat(_SHAPE[1])


def _check_estimator(dtype: type) -> None:
    block, l, skies = _block(_LMAX, dtype), multipoles(_LMAX), _skies()
    one_pass = Pass(block, block, every_leg(block), len(skies), cubic=True)
    cubic, q = block_job([one_pass], 2, _LMAX, _LMAX)([*skies])

    legs = block.filters()[l].astype(float)
    fields = _maps(filtered := np.einsum("iaxr,sxi->sari", legs, skies))
    pairs = np.einsum("sbrp,scrp->sbcrp", fields, fields)
    opened = np.tensordot(_coefficients(block), pairs, ((2, 3), (1, 2)))  # (n, a, s, r, p)
    opened *= _areas()
    back = [
        ducc0.sht.adjoint_synthesis_2d(map=ring[None], **_GRID)
        for ring in opened.sum(axis=2).reshape(-1, *_SHAPE)
    ]
    expected = np.einsum("iaxr,nari->nxi", legs, np.reshape(back, (2, *filtered.shape[1:])))
    _compare("Q", q, expected, _TOLERANCES[dtype])
    expected = np.einsum("nasrp,sarp->sn", opened, fields) / 6
    _compare("cubic terms", cubic, expected, _TOLERANCES[dtype])


def _check_tensor() -> None:
    rng, lmax = np.random.default_rng(2), _LMAX
    edges, counts = np.array([2, 9, lmax + 1]), np.array([37, 19])  # which take every kind of tile
    filters = rng.normal(size=(lmax + 1, 2, counts.max())) / lmax
    basis, l = Basis(edges, counts, filters, filters), multipoles(lmax)
    templates = Templates((_block(lmax, np.float32),), lmax, (), np.zeros(2), np.zeros(2), basis)
    sky, sums = _skies()[0], PairSums(basis, lmax)
    tensor, pairs = tensor_job(templates, 1, True, True)([sky])

    legs = [basis.functions(band) for band in range(2)]
    legs = [np.pad(own, [(0, lmax + 1 - len(own)), (0, 0), (0, 0)]) for own in legs]
    maps = _maps(np.einsum("ixa,xi->ai", np.concatenate(legs, axis=2)[l], sky))
    expected = np.array([(maps * one * _areas()) @ maps.T for one in maps])
    _compare("the band tensor", Entries(basis).whole(tensor[0]), expected, _TOLERANCES[np.float32])
    found = sums.products(sky[None], pairs.__getitem__)[0]
    _compare("pair sums", found, expected[:, *sums.pairs], _TOLERANCES[np.float32])


def _check_deflection() -> None:
    theta, n_phi = np.array([0.001, 1.0, 3.0]), np.full(3, 20)
    moves = np.random.default_rng(3).normal(size=(2, 60)) * np.geomspace(1e-4, 0.3, 20).repeat(3)
    along, around = (moves * np.sin(theta).repeat(20)).astype(np.float32)
    points, turn = np.empty((60, 2)), np.empty(60, np.float32)
    lensing.deflect(theta, n_phi, np.ones(60, bool), along, around, points, turn)
    rings = {"nphi": n_phi.astype(np.uint64), "ringstart": np.arange(0, 60, 20, dtype=np.uint64)}
    expected = ducc0.misc.get_deflected_angles(
        theta=theta, phi0=0 * theta, deflect=moves.T.copy(), calc_rotation=True, **rings
    )
    _compare("lensing", np.exp(1j * np.c_[points, turn]), np.exp(1j * expected), 1e-5)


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
    _check_deflection()
    for dtype in _TOLERANCES:
        _check_estimator(dtype)
    _check_tensor()
