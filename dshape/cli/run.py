"""``dshape run``: from maps to the binned shape."""

import argparse

import dshape
from dshape.cli.job import add_config_arguments, add_output_arguments, read_config, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_config_arguments(parser)
    add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Run or resume, and print the summary."""
    config = read_config(arguments)
    report(dshape.run(config, arguments.out, progress=not arguments.quiet), arguments.out)
