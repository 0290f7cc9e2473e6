"""``dshape inspect``: what is read from a file, and what is assumed."""

import argparse
from pathlib import Path

from dshape._errors import InputError


def add_inspect(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a map, mask, alm file, beam or table of spectra; or a .toml configuration, "
        "whose inputs are then loaded and compared with the model",
    )


def run_inspect(arguments: argparse.Namespace) -> None:
    """Describe each file. One that is refused does not hide the others."""
    from dshape.files.describe import describe_file
    from dshape.pipeline.inputs.report import describe_config

    refusals = []
    for path in arguments.files:
        describe = describe_config if path.suffix.lower() == ".toml" else describe_file
        try:
            for number, (label, text) in enumerate(describe(path)):
                if number == 0:
                    print(path)
                print(f"  {label:<15} {text}", flush=True)
        except InputError as error:
            refusals.append(str(error))
    if refusals:
        raise InputError("\n".join(refusals))
