"""``dshape scan``: the exchange of massive particles, over mass and sound speed."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dshape._errors import InputError
from dshape.cli.result import add_result_arguments, load_result
from dshape.theory.masses import CONVENTIONS, SPINS
from dshape.theory.template import parse_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_result_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write scan.zarr and scan.png here")
    many: dict = {"action": "extend", "nargs": "+"}
    parser.add_argument("--vertex", choices=SPINS, help="default: all", **many)
    parser.add_argument(
        "--mu",
        help="values, or ranges FIRST:LAST:COUNT; imaginary for light fields, as in "
        "0:0.45j:10 0:6:61 (default: from the lightest to 6)",
        **many,
    )
    parser.add_argument(
        "--c-s", help="values, or logarithmic ranges (default: 0.01:100:51)", **many
    )
    parser.add_argument(
        "--convention",
        choices=CONVENTIONS,
        default=CONVENTIONS[0],
        help="the propagator of spinning fields (default: %(default)s)",
    )
    parser.add_argument("--average", action="store_true", help="average shapes over the bins")
    parser.add_argument(
        "--draws", type=int, default=10_000, help="of the noise, for the global significance"
    )
    parser.add_argument("--seed", type=int, default=0, help="of those draws")


def run(arguments: argparse.Namespace) -> None:
    """Scan, print the largest significances, and write the dataset and its heat maps."""
    from dshape.inference.look_elsewhere import look_elsewhere
    from dshape.inference.scan import scan_exchange

    if arguments.seed < 0:
        raise InputError(f"--seed {arguments.seed} is negative; give 0 or more.")
    measurement = load_result(arguments)
    scan = scan_exchange(
        measurement,
        vertices=arguments.vertex or tuple(SPINS),
        mu=_values(arguments.mu, np.linspace),
        c_s=_values(arguments.c_s, np.geomspace),
        convention=arguments.convention,
        average=arguments.average,
    )
    print(f"{int(scan['sigma'].count())} models, {arguments.convention} convention")
    for vertex in scan["vertex"].to_numpy():
        part = scan.sel(vertex=vertex)
        if measurement.kind == "forecast":
            print(f"  {vertex:<14} median σ(f_NL) = {float(part['sigma'].median()):.3g}")
            continue
        best = part.isel(abs(part["snr"]).argmax(...))
        mu = float(best["mu"])
        print(
            f"  {vertex:<14} largest |S/N| {abs(float(best['snr'])):.2f} at "
            f"mu = {abs(mu):.3g}{'j' * (mu < 0)}, c_s = {float(best['c_s']):.3g}: "
            f"f_NL = {float(best['fnl']):.3g} ± {float(best['sigma']):.3g}"
        )
    if measurement.kind != "forecast":
        overall = look_elsewhere(measurement, scan, draws=arguments.draws, rng=arguments.seed)
        print(f"Global significance: {overall._facts()['global']}")
        scan.attrs |= {"global_p_value": overall.p_value, "draws": overall.draws}

    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        scan.drop_dims("bin").to_zarr(arguments.out / "scan.zarr", mode="w", zarr_format=2)
        if scan.sizes["mu"] * scan.sizes["c_s"] > 1:
            from dshape.plot import scan_maps

            scan_maps(scan).savefig(arguments.out / "scan.png")
        print(f"Wrote {arguments.out}")


def _values(words: list[str] | None, spacing: Callable[..., np.ndarray]) -> np.ndarray | None:
    """Read numbers and FIRST:LAST:COUNT ranges."""
    if not words:
        return None
    values = []
    for word in words:
        numbers = [parse_number(part) for part in word.split(":")]
        if len(numbers) == 1:
            values.append(np.array(numbers))
            continue
        try:
            first, last, count = numbers
            with np.errstate(invalid="raise"):
                values.append(spacing(first, last, count))
        except (TypeError, ValueError, FloatingPointError):
            raise InputError(f"Cannot read {word!r}; write a number or FIRST:LAST:COUNT.") from None
    return np.concatenate(values)
