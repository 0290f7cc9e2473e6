"""``dshape plan``: the cost of a run."""

import argparse
import dataclasses
import json

import dshape
from dshape.cli.job import add_config_arguments, read_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_config_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, in seconds and bytes")


def run(arguments: argparse.Namespace) -> None:
    """Print the plan."""
    config = read_config(arguments)
    plan = dshape.plan(config)
    fields = {"core_hours": plan.core_hours, **dataclasses.asdict(plan)}
    print(json.dumps(fields) if arguments.json else plan)
