"""Separable bispectra, the one form in which the engine knows any template.

    b_N(l1, l2, l3) = Σ_terms coefficient Σ_r [f_a(l1, r) f_b(l2, r) f_c(l3, r) + 5 perms]

The cube root of the radial weight r² dr is part of each leg f, and legs are scaled so that the
filtered field of a weighted sky is of order one, which keeps float32 far from underflow.
"""

import dataclasses
import enum
import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dshape._cache import Arrays
from dshape.models.registry import NOT_PRIMORDIAL
from dshape.templates.bands import Basis

Places = range | np.ndarray  # of some outputs, rising


class Role(enum.Enum):
    """What an output is for, which decides how its numerator becomes an estimate."""

    BIN = enum.auto()
    TEMPLATE = enum.auto()
    CONTAMINANT = enum.auto()


@dataclasses.dataclass(frozen=True)
class Output:
    """One bispectrum whose amplitude is estimated. Its label is the same in every group."""

    label: str
    role: Role


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """Products of three legs: `legs` (term, 3), and the `output` and `coefficient` of each."""

    legs: np.ndarray
    output: np.ndarray
    coefficient: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Terms":
        return Terms(self.legs[which], self.output[which], self.coefficient[which])


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """Consecutive legs with one band limit, as `expansion` (leg, r, j) times `basis` (l, field, j).

    Only the basis is ever transformed; it is far smaller than (leg, r).
    """

    expansion: np.ndarray
    basis: np.ndarray

    @property
    def lmax(self) -> int:
        """The band limit."""
        return len(self.basis) - 1

    @property
    def rank(self) -> int:
        """The number of basis functions."""
        return self.basis.shape[2]

    def emptied(self) -> "Family":
        """Return legs that are zero, and cost nothing."""
        return Family(self.expansion[..., :0], self.basis[:1, :, :0])


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Terms that share a radial rule: those of an octave of k3, the direct ones, or ISW-lensing.

    Parameters
    ----------
    radii, weights
        The rule for ∫ r² dr, shape (r,), in Mpc and Mpc³.
    labels, scales
        Shape (leg,): the index of each leg's bin in k, and what its filter was divided by.
    degree
        That of the coarsest grid on which a numerator may be summed, or zero for an exact one.
    is_local
        Whether the sky far from any data may be left out. It may not if the terms cancel strongly,
        since they do so only in a sum over the whole sphere.
    """

    radii: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    scales: np.ndarray
    families: tuple[Family, ...]
    terms: Terms
    degree: int = 0
    is_local: bool = False

    @cached_property
    def family_of_leg(self) -> np.ndarray:
        """Shape (leg,)."""
        sizes = [len(family.expansion) for family in self.families]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def leg_lmax(self) -> np.ndarray:
        """Shape (leg,)."""
        return np.array([family.lmax for family in self.families])[self.family_of_leg]

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the fields are formed."""
        return self.families[0].basis.dtype

    def filters(self) -> np.ndarray:
        """Return every leg in full, shape (l, leg, field, r)."""
        n_fields = self.families[0].basis.shape[1]
        shape = (self.leg_lmax.max() + 1, len(self.labels), n_fields, len(self.radii))
        out = np.zeros(shape, self.dtype)
        for index, family in enumerate(self.families):
            legs = np.tensordot(family.basis, family.expansion, axes=(2, 2))
            out[: family.lmax + 1, self.family_of_leg == index] = legs.transpose(0, 2, 1, 3)
        return out

    def filtered(self, factor: np.ndarray) -> "Block":
        """Multiply every leg by `factor` (l,), which is zero beyond its end."""
        families = []
        for family in self.families:
            basis = family.basis[: len(factor)]
            basis = (basis * factor[: len(basis), None, None]).astype(self.dtype)
            families.append(Family(family.expansion, basis) if basis.any() else family.emptied())
        return dataclasses.replace(self, families=tuple(families))

    def projected(self, basis: Basis) -> "Block":
        """Replace every leg by what `basis` holds of it."""
        legs = (flushed(basis.projected(family.basis), self.dtype) for family in self.families)
        families = tuple(map(Family, (family.expansion for family in self.families), legs))
        return dataclasses.replace(self, families=families)

    def restrict(self, outputs: Places) -> "Block | None":
        """Keep the terms of `outputs`, numbered from zero, and only the legs that they use."""
        terms = self.terms[np.isin(self.terms.output, outputs)]
        if not len(terms.output):
            return None
        used, legs = np.unique(terms.legs, return_inverse=True)
        families = []
        for index, family in enumerate(self.families):
            members = np.isin(np.flatnonzero(self.family_of_leg == index), used)
            if members.any():
                families.append(Family(family.expansion[members], family.basis))
        terms = Terms(
            legs.reshape(-1, 3), np.searchsorted(outputs, terms.output), terms.coefficient
        )
        labels, scales = self.labels[used], self.scales[used]
        return dataclasses.replace(
            self, families=tuple(families), terms=terms, labels=labels, scales=scales
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Templates:
    """All that is estimated together. The engine takes the bins first; all else asks `outputs`.

    Parameters
    ----------
    direct
        Names of the direct templates.
    distance, blur
        Shape (output,): relative Fisher distance of each template from its exact form, and that of
        the part which the others cannot explain, or NaN if that is not known.
    basis, held
        The band basis, if there is one, and the places of the outputs that are measured through it.
        Their `blocks` are still the signals, and the numerators are those of `projected`.
    """

    blocks: tuple[Block, ...]
    lmax: int
    direct: tuple[str, ...]
    distance: np.ndarray
    blur: np.ndarray
    basis: Basis | None = None
    held: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.distance)

    @property
    def n_bins(self) -> int:
        """The number of outputs that are bins."""
        return len(self) - len(self.direct)

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        """The label and the role of each output."""
        roles = (Role.CONTAMINANT if n in NOT_PRIMORDIAL else Role.TEMPLATE for n in self.direct)
        bins = (Output(f"bin {n}", Role.BIN) for n in range(self.n_bins))
        return (*bins, *map(Output, self.direct, roles))

    def span(self, label: str) -> range:
        """Return the place of one direct template, as a range of outputs."""
        return range(place := self.n_bins + self.direct.index(label), place + 1)

    @property
    def n_fields(self) -> int:
        """One for T or E alone, two for both."""
        return self.blocks[0].families[0].basis.shape[1]

    @cached_property
    def projected(self) -> "Templates":
        """The templates of the numerators, block for block."""
        if not (basis := self.basis):
            return self
        blocks = (b.projected(basis) if b.terms.output[0] in self.held else b for b in self.blocks)
        return Templates(tuple(blocks), self.lmax, self.direct, self.distance, self.blur)

    @cached_property
    def loose(self) -> np.ndarray:
        """The places of the outputs that the basis does not hold."""
        return np.setdiff1d(np.arange(len(self)), self.held)

    def sharing_blocks(self) -> list[np.ndarray]:
        """Return the places of the bins, and then of each set of outputs that share blocks."""
        sets = [set(range(self.n_bins))] * bool(self.n_bins)
        for block in self.blocks:
            own = set(block.terms.output.tolist())
            tied = [other for other in sets if other & own]
            sets = [other for other in sets if other not in tied] + [own.union(*tied)]
        return [np.array(sorted(own)) for own in sorted(sets, key=min)]

    def part(self, outputs: Places) -> "Templates":
        """Return some `outputs`, numbered from zero."""
        return joined([(self, outputs)])

    def restrict(self, outputs: Places) -> list[Block]:
        """Return the blocks that make `outputs`, with those numbered from zero."""
        return [part for block in self.blocks if (part := block.restrict(outputs))]

    def octaves(self) -> list[Block]:
        """Return one block for each octave of k3, from the top, that has all its legs."""
        bins = [
            block for block in self.blocks if self.outputs[block.terms.output[0]].role is Role.BIN
        ]
        return [_merged([*own]) for _, own in itertools.groupby(bins, lambda b: b.labels[-1])]

    def combine(self, amplitudes: np.ndarray) -> list[Block]:
        """Return the blocks of one output: the sum of all, weighted by `amplitudes` (output,)."""
        merged = []
        for block in self.blocks:
            factor = amplitudes[block.terms.output]
            # Terms with no amplitude go to an output that is then left out.
            terms = Terms(block.terms.legs, 1 * (factor == 0), block.terms.coefficient * factor)
            merged.append(dataclasses.replace(block, terms=terms))
        return dataclasses.replace(self, blocks=tuple(merged)).restrict(range(1))

    def summed(self, amplitudes: np.ndarray) -> "Templates":
        """Return `combine` as one output. With a basis, only held outputs may have amplitudes."""
        blocks, zero, held = (
            tuple(self.combine(amplitudes)),
            np.zeros(1),
            np.arange(1 * bool(self.basis)),
        )
        return Templates(blocks, self.lmax, (), zero, zero, self.basis, held)

    def to_arrays(self) -> Arrays:
        """Flatten to named arrays, which store without pickling."""
        arrays = {
            "lmax": np.array(self.lmax),
            "direct": np.array(self.direct, dtype=str),
            "distance": self.distance,
            "blur": self.blur,
            "n_families": np.array([len(block.families) for block in self.blocks]),
            "shortcuts": np.array([(b.degree, b.is_local) for b in self.blocks], int),
        }
        if self.basis:
            arrays |= self.basis.to_arrays() | {"held": self.held}
        for b, block in enumerate(self.blocks):
            parts: dict[str, object] = {f"{b}": block, f"{b}.terms": block.terms}
            parts |= {f"{b}.{f}": family for f, family in enumerate(block.families)}
            for prefix, part in parts.items():
                arrays |= {f"{prefix}.{name}": getattr(part, name) for name in _ARRAYS[type(part)]}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Templates":
        """Undo `to_arrays`."""

        def read(prefix: str, kind: type) -> Sequence[np.ndarray]:
            return [arrays[f"{prefix}.{name}"] for name in _ARRAYS[kind]]

        blocks = []
        for b, count in enumerate(arrays["n_families"]):
            radii, weights, labels, scales = read(f"{b}", Block)
            families = tuple(Family(*read(f"{b}.{f}", Family)) for f in range(count))
            terms = Terms(*read(f"{b}.terms", Terms))
            degree, is_local = arrays["shortcuts"][b].tolist()
            blocks.append(
                Block(radii, weights, labels, scales, families, terms, degree, bool(is_local))
            )
        direct, errors = tuple(arrays["direct"].tolist()), (arrays["distance"], arrays["blur"])
        holding = Basis.from_arrays(arrays), arrays.get("held", np.zeros(0, int))
        return cls(tuple(blocks), int(arrays["lmax"]), direct, *errors, *holding)


def joined(parts: Sequence[tuple[Templates, Places]]) -> Templates:
    """Return some outputs of several templates as one. Any bins come first, and share the basis."""
    blocks: list[Block] = []
    outputs: list[Output] = []
    for templates, places in parts:
        for block in templates.restrict(places):
            terms = dataclasses.replace(block.terms, output=block.terms.output + len(outputs))
            blocks.append(dataclasses.replace(block, terms=terms))
        outputs += [templates.outputs[place] for place in places]
    direct = tuple(output.label for output in outputs if output.role is not Role.BIN)
    distance, blur = np.hstack([np.array([t.distance, t.blur])[:, own] for t, own in parts])
    held = np.flatnonzero(np.hstack([np.isin(own, t.held) for t, own in parts]))
    first = parts[0][0]
    return Templates(tuple(blocks), first.lmax, direct, distance, blur, first.basis, held)


def flushed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round to `dtype`, without the specks whose products would be slow subnormal numbers."""
    return np.ascontiguousarray(np.where(abs(values) < 1e-14, 0, values), dtype=dtype)


def _merged(blocks: Sequence[Block]) -> Block:
    """Merge blocks on one lattice of radii. A leg comes from the widest that has it, or is zero."""
    blocks = sorted(blocks, key=lambda block: -len(block.radii))
    widest = blocks[0]
    legs: dict[int, tuple[float, tuple[Family, np.ndarray]]] = {}
    for block in blocks[::-1]:
        before = np.searchsorted(widest.radii, block.radii[0])
        padding = [(0, 0), (before, len(widest.radii) - len(block.radii) - before), (0, 0)]
        rows = [(f, row) for f in block.families for row in np.pad(f.expansion, padding)]
        legs |= dict(zip(block.labels, zip(block.scales, rows, strict=True), strict=True))
    labels = np.array(sorted(legs))
    runs = itertools.groupby((legs[label][1] for label in labels), lambda pair: pair[0])
    families = tuple(Family(np.array([row for _, row in own]), f.basis) for f, own in runs)
    terms = Terms(
        np.vstack([np.searchsorted(labels, b.labels[b.terms.legs]) for b in blocks]),
        np.concatenate([block.terms.output for block in blocks]),
        np.concatenate([block.terms.coefficient for block in blocks]),
    )
    scales = np.array([legs[label][0] for label in labels])
    return Block(widest.radii, widest.weights, labels, scales, families, terms)


_ARRAYS: dict[type, tuple[str, ...]] = {
    Block: ("radii", "weights", "labels", "scales"),
    Family: ("expansion", "basis"),
    Terms: ("legs", "output", "coefficient"),
}
