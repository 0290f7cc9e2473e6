"""``dshape fit``: amplitudes of templates."""

import argparse
import json

from dshape.cli.result import add_result_arguments, load_result
from dshape.models.registry import PRIMORDIAL, STANDARD
from dshape.models.template import Template


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_result_arguments(parser)
    parser.add_argument(
        "--template",
        action="extend",
        nargs="+",
        metavar="NAME",
        help=f"one of {', '.join(PRIMORDIAL)}, with any parameters as in spin2:mu=3,c_s=5 or "
        "resonance:C=3,phase=0; or a table of x, y and S (default: local equilateral orthogonal)",
    )
    parser.add_argument("--joint", action="store_true", help="fit together, not each alone")
    parser.add_argument("--average", action="store_true", help="average over bins with no windows")
    formats = parser.add_mutually_exclusive_group()
    for name in ("JSON", "CSV", "LaTeX"):
        formats.add_argument(f"--{name.lower()}", action="store_true", help=f"print {name}")


def run_fit(arguments: argparse.Namespace) -> None:
    """Print the fit."""
    templates = dict.fromkeys(arguments.template or STANDARD)
    fit = load_result(arguments).fit(
        *(Template(text, name=text) for text in templates),
        joint=arguments.joint,
        average=arguments.average,
    )
    if arguments.json:
        print(json.dumps({"chi2": fit.chi2, "fits": fit._by_name()}))
    elif arguments.csv or arguments.latex:
        print(fit.to_csv() if arguments.csv else fit.to_latex(), end="")
    else:
        print(fit)
