"""``dshape null``: a half-difference, or the difference of two analyses, against simulations."""

import argparse
import json
from pathlib import Path

import dshape


def add_null(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    parser.add_argument("result", metavar="RESULT", help="a run; alone, one with data.null = true")
    parser.add_argument("other", nargs="?", metavar="OTHER", help="another run on the same sky")
    parser.add_argument(
        "--template",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="test the amplitudes of these too, which are named as in dshape fit",
    )
    parser.add_argument("--figure", type=Path, metavar="FILE", help="write the figure here")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run_null(arguments: argparse.Namespace) -> None:
    """Print χ² and p."""
    templates = [dshape.Template(text, name=text) for text in dict.fromkeys(arguments.template)]
    test = dshape.null_test(arguments.result, arguments.other, templates=templates)
    if arguments.figure:
        from dshape.plot._figures import refuse_foreign_figure, save

        refuse_foreign_figure(arguments.figure)
        figure = dshape.plot.null_test(test)
        if arguments.figure.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise dshape.InputError(f"--figure is {arguments.figure}; end it in .png or .pdf.")
        save(figure, arguments.figure)
    numbers: dict[str, object] = {"chi2": test.chi2, "dof": test.dof, "p_value": test.p_value}
    numbers |= {"fits": test.fit._by_name()} if test.fit else {}
    print(
        json.dumps(numbers | {"simulations": len(test.simulated_chi2)}) if arguments.json else test
    )
