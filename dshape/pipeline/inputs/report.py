"""What a configuration's files amount to, as a run would read them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dshape.config.load import load_config
from dshape.pipeline.inputs.analysis import resolve
from dshape.pipeline.inputs.load import check_against_model


def describe_config(path: Path) -> Iterator[tuple[str, str]]:
    """Load a configuration's inputs, yield labelled facts, and check them against the model."""
    analysis = resolve(load_config(path))
    inputs, layout, binning = analysis.inputs, analysis.inputs.layout, analysis.recipe.binning
    for source in layout.sky:
        pairs = zip(source.layers, source.factors, strict=True)
        columns = ", ".join(f"{layer.name} times {factor:g}" for layer, factor in pairs)
        order = "alm" if source.lmax else "nested" if source.nested else "ring"
        yield "data", f"{source.path} ({order}): {columns}, giving µK"
    if grid := layout.grid:
        for file in grid.masks:
            source = file.mask_source()
            names = " and ".join(layer.name for layer in source.layers)
            turned = (
                f", rotated from {source.frame}" if source.frame not in (None, grid.frame) else ""
            )
            yield f"mask of {file.field}", f"{source.path}: {names}, nside {source.nside}{turned}"
        degraded = f", degraded from {grid.native}" if grid.native != grid.nside else ""
        yield "nside", f"{grid.nside}{degraded}"
        yield "frame", grid.frame or "not stated; assumed to be the same in all files"
    yield "pixel window", f"that of nside {layout.window}" if layout.window else "none"
    yield from ((label, str(fact)) for label, fact in inputs.experiment._facts().items())
    if inputs.theory is not None:
        given = [name.upper() for name, cl in vars(inputs.theory).items() if np.isfinite(cl).any()]
        yield "theory", f"{', '.join(given)} from the table; the rest from CAMB"
    for purpose, numbers in inputs.simulations.numbers.items() if inputs.simulations else ():
        files = (
            f"{len(numbers)} from files, {numbers[0]} to {numbers[-1]}" if numbers else "no files"
        )
        yield purpose, files
    if binning is not None:
        yield from ((label, str(fact)) for label, fact in binning._facts().items())
    if inputs.checked:
        check_against_model(inputs, analysis.spectra())
        yield "spectra", "no gross mismatch with the model"
