"""The arguments that name a measurement, shared by fit, catalogue, scan and plot."""

import argparse

from dshape._errors import InputError
from dshape.inference.measurement import COVARIANCES, Measurement


def add_result_arguments(
    parser: argparse.ArgumentParser, also: str = "", without: str = ""
) -> None:
    """Add RESULT, and the options that say how to read it. `without` makes it optional."""
    parser.add_argument(
        "result",
        metavar="RESULT",
        nargs="?" if without else None,
        help=f"a result.zarr, a netCDF or .npz file{also}, planck-pr4 or simulated-planck"
        + (f" (default: {without})" if without else ""),
    )
    parser.add_argument(
        "--covariance",
        choices=COVARIANCES,
        help="where the errors come from (default: simulations if there are any, or what an "
        "export was written with)",
    )
    parser.add_argument(
        "--windows",
        metavar="FROM",
        help="take the window functions of this forecast, or planck-pr4 for those of the published "
        "measurement, or none (default: the stored ones, if any)",
    )
    parser.add_argument("--x-min", type=float, metavar="X", help="leave out the bins below this")
    parser.add_argument("--x-max", type=float, metavar="X", help="leave out the bins above this")
    parser.add_argument(
        "--key",
        action="append",
        default=[],
        metavar="ROLE=KEY",
        help="the key of x, y, shape or covariance in an ambiguous .npz file",
    )


def load_result(arguments: argparse.Namespace) -> Measurement:
    """Return the measurement that the arguments name."""
    if not all("=" in item for item in arguments.key):
        raise InputError("Write --key as ROLE=KEY, such as --key shape=data.")
    keys = dict(item.split("=", 1) for item in arguments.key)
    measurement = Measurement.load(arguments.result, keys=keys)
    if arguments.covariance:
        measurement = measurement.with_covariance(arguments.covariance)
    if windows := arguments.windows:
        measurement = measurement.with_windows(None if windows == "none" else windows)
    cuts = {key: value for key in ("x_min", "x_max") if (value := vars(arguments)[key]) is not None}
    return measurement.select(**cuts) if cuts else measurement
