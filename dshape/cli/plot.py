"""``dshape plot``: the figures of a measurement or a scan."""

import argparse
from pathlib import Path

from dshape._errors import InputError, warn_user
from dshape._format import read_dataset
from dshape.cli.result import add_result_arguments, load_result

_FIGURES = ("summary", "bands", "squeezed", "errors", "contours")
_ON_REQUEST = ("scales",)


def add_plot(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_result_arguments(parser, also=", a scan.zarr")
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)"
    )
    parser.add_argument(
        "--figure",
        action="extend",
        nargs="+",
        choices=_FIGURES + _ON_REQUEST,
        help="which to draw (default: all but scales for a 2D projection, and otherwise the "
        "summary)",
    )
    parser.add_argument(
        "--template",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="for the bands, the squeezed limit, the contours and the scales, as in dshape fit",
    )
    parser.add_argument(
        "--format",
        choices=("png", "pdf", "svg"),
        default="png",
        help="that of the files (default: png)",
    )


def run_plot(arguments: argparse.Namespace) -> None:
    """Write each figure, and print its path."""
    from dshape.plot._figures import FIGURES, refuse_foreign_figure, save, scan_maps

    path = Path(arguments.result)
    if (path / "scan.zarr").is_dir() and not (path / "result.zarr").is_dir():
        path = path / "scan.zarr"
    if (path / "fnl").is_dir():
        figures = {"scan": scan_maps(read_dataset(path))}
    else:
        measurement = load_result(arguments)
        usual = [name for name in _FIGURES if name != "bands" or measurement.kind != "forecast"]
        names = arguments.figure or (usual if measurement.projection == "2d" else ["summary"])
        figures = {}
        for name in names:
            try:
                figures[name] = FIGURES[name](measurement, arguments.template)
            except InputError as error:
                if arguments.figure or arguments.template or name == "summary":
                    raise
                warn_user(f"No {name} figure: {error}")
    targets = {arguments.out / f"{name}.{arguments.format}": figures[name] for name in figures}
    for target in targets:
        refuse_foreign_figure(target)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for target, figure in targets.items():
        save(figure, target)
        print(target)
