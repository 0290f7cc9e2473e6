"""``dshape scan``: the exchange of massive particles, over mass, sound speed and mixing."""

import argparse
import contextlib
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dshape._errors import InputError
from dshape._filesystem import listing
from dshape._publish import published, refuse_foreign
from dshape.cli.result import add_result_arguments, load_result
from dshape.inference.look_elsewhere import MODE, check_draws, look_elsewhere
from dshape.inference.measurement import Measurement
from dshape.models.collider.coupling import remarks
from dshape.models.collider.masses import CONVENTIONS, MIXED, SPINS
from dshape.models.registry import parse_number

if TYPE_CHECKING:
    import xarray as xr

_MAX_COUNT = 10**7  # values on one axis: more could not be scanned, and are slow even to list


def add_scan(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_result_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write scan.zarr and scan.png here")
    many: dict = {"action": "extend", "nargs": "+"}
    parser.add_argument(
        "--vertex",
        choices=[*SPINS, *MIXED],
        metavar="NAME",
        help=f"at weak mixing, out of {', '.join(SPINS)} (the default); or at any mixing, out of "
        f"{', '.join(MIXED)} (the default with --rho)",
        **many,
    )
    parser.add_argument(
        "--rho", help="the mixing: values, or logarithmic ranges (default: 0.1:20:40)", **many
    )
    parser.add_argument(
        "--mu",
        help="values, or ranges FIRST:LAST:COUNT; imaginary for light fields, as in "
        "0:0.45j:10 0:6:61 (default: from the lightest to 6)",
        **many,
    )
    parser.add_argument(
        "--c-s",
        help="values, or logarithmic ranges (default: 0.01:100:51, or 0.01:10:7 at any mixing)",
        **many,
    )
    parser.add_argument(
        "--convention",
        choices=CONVENTIONS,
        default=CONVENTIONS[0],
        help="the propagator of spinning fields (default: %(default)s)",
    )
    parser.add_argument(
        "--marginalise",
        metavar="NAME",
        help="fit again with these templates left free, such as equilateral orthogonal, and write "
        "scan_marginalised.zarr and scan_marginalised.png too",
        **many,
    )
    parser.add_argument("--average", action="store_true", help="average over bins with no windows")
    parser.add_argument(
        "--draws",
        type=int,
        default=10_000,
        help="draws of the noise for the global significance (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of those draws (default: 0)")


def run_scan(arguments: argparse.Namespace) -> None:
    """Scan, print the largest significances, and write the dataset and its heat maps."""
    if arguments.seed < 0:
        raise InputError(f"--seed {arguments.seed} is negative; give 0 or more.")
    options = _options(arguments)
    for stem in ("scan", "scan_marginalised")[: 1 + bool(arguments.marginalise)]:
        if arguments.out:
            _refuse_foreign(arguments.out / f"{stem}.zarr")
    measurement = load_result(arguments)
    if measurement.kind != "forecast":
        check_draws(arguments.draws)

    from dshape.inference.collider_scans import scan_exchange, scan_mixed
    from dshape.inference.grids import Nuisance, fitted

    free = Nuisance.evaluate(
        measurement._bin_fitter(arguments.average), arguments.marginalise or ()
    )
    scanning = scan_mixed if "rho" in options else scan_exchange
    scan = scanning(measurement, **options)
    if "rho" in options:
        models = scan.isel(vertex=0)
        print(
            f"{scan['sigma'].size} templates from {models['sigma'].size} models, of which "
            f"{int(models['tachyonic'].sum())} have m² < 0 and {int(models['unresolved'].sum())} "
            "are unresolved by the bins; λ is in units of H"
        )
    else:
        print(f"{int(scan['sigma'].count())} models, {arguments.convention} convention")
    _report(measurement, scan, "scan", arguments)
    if free.names:
        print(
            f"With {', '.join(free.names)} marginalised"
            + ", from the triplets" * bool(free.fitter.modes)
        )
        if free.fitter.modes:  # in which the templates have yet to be evaluated
            scan = scanning(measurement, **options, marginalise=arguments.marginalise)
        else:
            scan = fitted(scan, free)
        _report(measurement, scan, "scan_marginalised", arguments)
    if arguments.out:
        print(f"Wrote {arguments.out}")


def _refuse_foreign(dataset: Path) -> None:
    """Let only an earlier scan, and the figure that it made, be replaced."""
    from dshape.plot._figures import refuse_foreign_figure

    stored: dict[str, Any] = {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored |= json.loads((dataset / ".zmetadata").read_bytes())["metadata"]
    own, marks = {key.partition("/")[0] for key in stored}, stored.get(".zattrs", {})
    # One that a user saved from Python has the same marks, but keeps its templates.
    is_scan = "format_version" in marks and "source" in marks and "template" not in own
    refuse_foreign(dataset, lambda _: is_scan and listing(dataset) <= {*own, ".zmetadata"})
    is_old = is_scan and marks["format_version"] < 3  # its figure, if it drew one, has no mark
    if not (is_old and max(stored["sigma/.zarray"]["shape"][1:]) > 1):
        refuse_foreign_figure(dataset.with_suffix(".png"))


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `scan_mixed`, which alone has rho, or those of `scan_exchange`."""
    chosen = arguments.vertex or (MIXED if arguments.rho else SPINS)
    options = {
        "vertices": list(chosen),
        "mu": _values(arguments.mu, np.linspace),
        "c_s": _values(arguments.c_s, np.geomspace),
        "average": arguments.average,
    }
    weak = [vertex for vertex in chosen if vertex in SPINS]
    if len(weak) == len(chosen) and not arguments.rho:
        return options | {"convention": arguments.convention}
    if weak:
        raise InputError(
            f"{weak[0]} is computed at weak mixing; scan it with no --rho and no mixed vertex."
        )
    if arguments.convention != CONVENTIONS[0]:
        raise InputError("--convention is for spinning fields; leave it out at any mixing.")
    return options | {"rho": _values(arguments.rho, np.geomspace)}


def _report(
    measurement: Measurement, scan: "xr.Dataset", stem: str, arguments: argparse.Namespace
) -> None:
    """Print one line for each vertex and the global significance, and write the files."""
    width = max(14, *map(len, scan["vertex"].to_numpy()))
    for vertex in scan["vertex"].to_numpy():
        print(f"  {vertex:<{width}} {_summary(scan.sel(vertex=vertex))}")
    if measurement.kind != "forecast":
        search = partial(look_elsewhere, measurement, draws=arguments.draws, rng=arguments.seed)
        overall = search(scan)
        print(f"Global significance: {overall._facts()['global']}")
        unstable = scan.get("tachyonic")
        if unstable is not None and unstable.any() and scan["snr"].where(~unstable).count():
            names = {"template", "mode_template"} & {*scan.data_vars}
            part = search(scan.assign({n: scan[n].where(~unstable) for n in names}))._facts()
            print(f"  where m² ≥ 0: {part['global']}, for |S/N| {part['largest |S/N|']}")
        scan = scan.assign_attrs(global_p_value=overall.p_value, draws=overall.draws)

    if arguments.out:
        from dshape.pipeline.store.chunks import write_dataset
        from dshape.plot._figures import save, scan_maps

        with published(arguments.out / f"{stem}.zarr") as target:
            write_dataset(target, scan.drop_dims(["bin", MODE], errors="ignore"))
        if scan["sigma"].size > scan.sizes["vertex"]:
            save(scan_maps(scan), arguments.out / f"{stem}.png")


def _summary(part: "xr.Dataset") -> str:
    """Describe the scan of one vertex."""
    mixed = "coupling" in part
    if not part["sigma"].count():
        return "nothing is left to fit"
    if part.attrs["kind"] == "forecast":
        text = f"median σ(f_NL) = {float(part['sigma'].median()):.3g}"
        return text + (f", σ(λ) = {float(part['coupling_sigma'].median()):.3g}" if mixed else "")
    best = part.isel(abs(part["snr"]).argmax(...))
    mu = float(best["mu"])
    text = (
        f"largest |S/N| {abs(float(best['snr'])):.2f} at "
        + (f"rho = {float(best['rho']):.3g}, " if mixed else "")
        + f"mu = {abs(mu):.3g}{'j' * (mu < 0)}, c_s = {float(best['c_s']):.3g}: "
        f"f_NL = {float(best['fnl']):.3g} ± {float(best['sigma']):.3g}"
    )
    if mixed:
        text += f", λ = {float(best['coupling']):.3g} ± {float(best['coupling_sigma']):.3g}"
        text += f" ({broken})" if (broken := remarks(best)) else ""
    elif best["unresolved"]:
        text += " (unresolved)"
    return text


def _values(words: list[str] | None, spacing: Callable[..., np.ndarray]) -> np.ndarray | None:
    """Read numbers and FIRST:LAST:COUNT ranges."""
    if not words:
        return None
    values = []
    for word in words:
        try:
            numbers = [parse_number(part) for part in word.split(":")]
        except ValueError as error:
            raise InputError(f"{error}.") from None
        if len(numbers) == 1:
            values.append(np.array(numbers))
            continue
        if isinstance(numbers[-1], int) and numbers[-1] + sum(map(len, values)) > _MAX_COUNT:
            raise InputError(f"{word!r} has too many values to scan; lower its COUNT.")
        try:
            first, last, count = numbers
            with np.errstate(invalid="raise"):
                values.append(spacing(first, last, count))
        except (TypeError, ValueError, FloatingPointError):
            raise InputError(f"Cannot read {word!r}; write a number or FIRST:LAST:COUNT.") from None
    return np.concatenate(values)
