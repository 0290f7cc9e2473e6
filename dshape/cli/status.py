"""``dshape status``: how far a run has come."""

import argparse
import dataclasses
import json
from pathlib import Path

import dshape


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    parser.add_argument("directory", type=Path, help="the --out of a run")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: argparse.Namespace) -> None:
    """Print the status."""
    status = dshape.Run(arguments.directory).status()
    print(json.dumps(dataclasses.asdict(status)) if arguments.json else status)
