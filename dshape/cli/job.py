"""What the commands that take a configuration share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from dshape.config.load import Config


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the configuration, and the cluster that may replace its own."""
    parser.add_argument("config", type=Path, help="the TOML configuration")
    parser.add_argument(
        "--cluster",
        type=Path,
        metavar="FILE",
        help="a cluster profile, or the connection file of `dshape cluster`, in place of [cluster]",
    )


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the directory of the run."""
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def read_config(arguments: argparse.Namespace) -> "Config":
    """Return the configuration, on the cluster asked for."""
    from dshape.config.load import load_config
    from dshape.config.profile import load_profile

    config = load_config(arguments.config)
    if arguments.cluster:
        config = config.model_copy(update={"cluster": load_profile(arguments.cluster)})
    return config


def report(result: "xr.Dataset", directory: Path) -> None:
    """Print the summary of a result, and where it is."""
    from dshape.pipeline.result.summary import summarise

    print(summarise(result))
    print(f"Wrote {directory / 'result.zarr'} and {directory / 'shape.png'}")
    print(f"Report: {directory / 'report.html'}")
