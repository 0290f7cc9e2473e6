"""What a configuration's files amount to, as a run would read them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dshape.pipeline._config import load_config
from dshape.pipeline._inputs import check_against_model, load_inputs
from dshape.pipeline._inputs_layout import plan_layout
from dshape.pipeline._setup import theory_spectra


def describe_config(path: Path) -> Iterator[tuple[str, str]]:
    """Load a configuration's inputs, yield labelled facts, and check them against the model."""
    config = load_config(path)
    inputs = load_inputs(config)
    layout = plan_layout(config)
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
    if config.binning is not None:
        yield from ((label, str(fact)) for label, fact in config.binning._facts().items())
    checked = (inputs.maps is not None and config.data and config.data.check) or (
        config.simulations and config.simulations.check
    )
    if checked:
        check_against_model(inputs, theory_spectra(inputs))
        yield "spectra", "no gross mismatch with the model"
