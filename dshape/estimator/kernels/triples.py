"""Sums of triple products: a pair product, formed once, meets every third leg that it has."""

from typing import NamedTuple

import numpy as np

from dshape._jit import kernel
from dshape.estimator.kernels.lanes import LANES, ROOMY, load, plus, registers, store, times, zero

PAIRS, LEGS = 4, 4 if ROOMY else 3  # a *group* of sums, which are held in registers


class Groups(NamedTuple):
    """A cover of terms by groups.

    Parameters
    ----------
    pairs
        Rows of legs (b, c).
    members
        A row for each group: `PAIRS` pairs, then `LEGS` legs.
    places
        For each term, its place among the sums (group, pair, leg).
    """

    pairs: np.ndarray
    members: np.ndarray
    places: np.ndarray


def grouped(legs: np.ndarray) -> Groups:
    """Cover the terms `legs` (term, 3). Pairs of one shape share nearly all their third legs."""
    keys, pair = np.unique(np.c_[legs[:, 2] - legs[:, 1], legs[:, 1]], axis=0, return_inverse=True)
    pair, places = pair.ravel(), np.zeros(len(legs), np.int64)
    members: list[list[int]] = []
    for shape in np.unique(keys[:, 0]):
        alike = np.flatnonzero(keys[:, 0] == shape)
        for own in np.split(alike, range(PAIRS, len(alike), PAIRS)):
            terms = np.flatnonzero(np.isin(pair, own))
            thirds, third = np.unique(legs[terms, 0], return_inverse=True)
            group = len(members) + third // LEGS
            places[terms] = (group * PAIRS + pair[terms] - own[0]) * LEGS + third % LEGS
            for some in np.split(thirds, range(LEGS, len(thirds), LEGS)):
                members.append([*np.resize(own, PAIRS), *np.resize(some, LEGS)])
    pairs = np.c_[keys[:, 1], keys.sum(axis=1)].astype(np.int64)
    return Groups(pairs, np.array(members, np.int64).reshape(-1, PAIRS + LEGS), places)


@kernel
def triple_sums(
    products: np.ndarray, fields: np.ndarray, count: int, members: np.ndarray, sums: np.ndarray
) -> None:
    """Add Σ P F over `count` points to `sums` (group, pair, leg, lane).

    `products` has shape (pair, point), and `fields` (sky, leg, point), of which the first is used.
    """
    held, third, stride = registers(fields), registers(fields), products.shape[1]
    for n in range(len(members)):
        for i in range(PAIRS * LEGS):
            store(held, i * LANES, zero(fields))
        for point in range(0, count, LANES):
            for i in range(LEGS):
                store(third, i * LANES, load(fields, members[n, PAIRS + i] * stride + point))
            for member in range(PAIRS):
                pair = load(products, members[n, member] * stride + point)
                for i in range(LEGS):
                    at = (member * LEGS + i) * LANES
                    store(held, at, plus(load(held, at), times(pair, load(third, i * LANES))))
        for i in range(PAIRS * LEGS):
            at = (n * PAIRS * LEGS + i) * LANES
            store(sums, at, plus(load(sums, at), load(held, i * LANES)))
