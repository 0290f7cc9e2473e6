import dataclasses
import itertools

import numpy as np
import pytest

from dshape import Binning, InputError

PAPER = {"k_min": 2e-4, "k_max": 0.2048, "per_octave": 8, "k3_min": 0.01}
SMALL = {"k_min": 1e-3, "k_max": 1.6e-2, "per_octave": 3}


def test_the_counts_of_the_paper():
    whole, cut = Binning(**PAPER), Binning(**PAPER, x_min=1e-3)
    assert (len(whole.k_centres), len(whole.triplets), len(whole)) == (81, 5425, 172)
    assert (len(cut.triplets), len(cut)) == (5424, 171)


def test_bins_are_those_of_the_planck_release_in_order(shared):
    binning = Binning(**PAPER, x_min=1e-3)
    with np.load(shared / "planck_pr4" / "binned_shape.npz") as release:
        np.testing.assert_allclose([binning.x, binning.y], [release["x"], release["y"]], rtol=1e-9)


def test_centres_are_the_geometric_means_of_edges():
    binning = Binning(k_min=1e-3, k_max=4.3e-3, per_octave=2)
    np.testing.assert_allclose(binning.k_centres, 1e-3 * np.sqrt([1, 2, 4, 8, 16]))
    np.testing.assert_allclose(binning.k_edges[1:] * binning.k_edges[:-1], binning.k_centres**2)


@pytest.mark.parametrize("cuts", [{}, {"k3_min": 4e-3}, {"x_min": 0.25}])
def test_triplets_are_the_centres_that_form_triangles(cuts):
    binning = Binning(**SMALL, **cuts, edges="drop")
    k = binning.k_centres
    expected = [
        [a, b, c]
        for a, b, c in itertools.combinations_with_replacement(range(len(k)), 3)
        if k[a] + k[b] > 0.999999 * k[c]
        and k[c] > 1.000001 * cuts.get("k3_min", 0)
        and k[a] / k[c] > 0.999999 * cuts.get("x_min", 0)
    ]
    assert binning.triplets.tolist() == expected
    assert binning._terms[0].tolist() == expected


@pytest.mark.parametrize("per_octave", [1, 2, 3, 8])
def test_merged_edges_count_every_triangle_once(per_octave):
    binning = Binning(k_min=1e-3, k_max=8e-3, per_octave=per_octave, projection="3d")
    edges, (triplets, weights) = binning.k_edges, binning._terms
    # Points just inside both ends of every bin reach any triangle that a triplet can hold.
    k = np.sort([*edges[:-1] * (1 + 1e-7), *edges[1:] * (1 - 1e-7)])
    sides = np.array(list(itertools.combinations_with_replacement(k, 3)))
    sides = sides[sides[:, 0] + sides[:, 1] > sides[:, 2]]
    expected = np.unique(np.searchsorted(edges, sides) - 1, axis=0)
    assert sorted(triplets.tolist()) == expected.tolist()
    assert len(triplets) > len(binning.triplets)
    assert (weights.sum(axis=0) == 1).all()
    for host, triplet in zip(binning.triplets[weights.row], triplets[weights.col], strict=True):
        rivals = binning.triplets[binning.triplets[:, 2] == triplet[2]]
        assert host[2] == triplet[2]
        assert ((host - triplet) ** 2).sum() == ((rivals - triplet) ** 2).sum(axis=1).min()


def test_each_2d_bin_sums_the_3d_bins_of_its_shape():
    flat, full = Binning(**SMALL), Binning(**SMALL, projection="3d")
    same_shape = np.isclose(flat.x[:, None], full.x) & np.isclose(flat.y[:, None], full.y)
    assert (same_shape.sum(axis=0) == 1).all()
    np.testing.assert_array_equal(flat._terms[1].toarray(), same_shape @ full._terms[1].toarray())
    k1, k2, k3 = (full._coordinates[name] for name in ("k1", "k2", "k3"))
    np.testing.assert_allclose([full.x, full.y], [k1 / k3, k2 / k3])


def test_a_matrix_weights_triplets_and_their_edges():
    full = Binning(**SMALL, projection="3d")
    matrix = np.random.default_rng(0).normal(size=(3, len(full)))
    mixed = dataclasses.replace(full, projection=matrix)
    assert len(mixed) == 3
    np.testing.assert_allclose(mixed._terms[1].toarray(), matrix @ full._terms[1].toarray())


def test_chosen_shapes_keep_the_bins_as_they_were():
    whole, some = Binning(**SMALL), Binning(**SMALL, shapes=[(1, 1), (0.5, 0.5), (0.125, 1)])
    assert sorted(zip(some.x.round(6), some.y.round(6), strict=True)) == [
        (0.125, 1),
        (0.5, 0.5),
        (1, 1),
    ]

    def members(binning, x, y):
        triplets, weights = binning._terms
        inside = np.isclose(binning.x, x) & np.isclose(binning.y, y)
        return sorted(triplets[weights.col[inside[weights.row]]].tolist())

    for x, y in some.shapes:
        assert members(some, x, y) == members(whole, x, y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"per_octave": 0}, "binning.per_octave"),
        ({"per_octave": 2.5}, "binning.per_octave"),
        ({"per_octave": np.inf}, "binning.per_octave"),
        ({"per_octave": 100}, "bins in k"),
        ({"k_min": 0}, "0 < k_min"),
        ({"k_min": np.nan}, "0 < k_min"),
        ({"k_min": 0.1}, "k_min <= k_max"),
        ({"k_min": 1e-6}, "below the transfer functions"),
        ({"k_max": 2.0}, "beyond the transfer functions"),
        ({"k3_min": 1.0}, "No triplet"),
        ({"x_min": 2.0}, "No triplet"),
        ({"edges": "keep"}, "binning.edges"),
        ({"projection": "1d"}, "binning.projection"),
        ({"projection": np.ones((2, 3))}, "one column for each"),
        ({"projection": [[1, 2], [3]]}, "one column for each"),
        ({"projection": np.zeros((1, len(Binning(**SMALL).triplets)))}, "no triplet"),
        ({"shapes": [(0.3, 0.9)]}, "which no triplet has"),
        ({"shapes": []}, "binning.shapes"),
        ({"shapes": (0.5, 1.0)}, "binning.shapes"),
        ({"per_octave": 16, "projection": "3d"}, "past the limit"),
    ],
)
def test_bad_binnings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Binning(**SMALL | change)


def test_fine_bins_do_not_confuse_neighbouring_shapes():
    assert len(Binning(k_min=1e-3, k_max=1.03e-3, per_octave=200, shapes=[(1, 1)])) == 1
