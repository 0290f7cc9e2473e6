"""``dshape forecast``: errors from the ideal Fisher matrix."""

import argparse

import dshape
from dshape.cli.job import read_config, report
from dshape.cli.run import add_arguments

__all__ = ["add_arguments", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Forecast, and print the errors of the standard templates."""
    config = read_config(arguments)
    result = dshape.forecast(config, arguments.out, progress=not arguments.quiet)
    report(result, arguments.out)
    print(dshape.Measurement.load(result).fit("local", "equilateral", "orthogonal"))
