"""``dshape study``: variants of one analysis, and the table of their f_NL."""

import argparse
from pathlib import Path

import dshape
from dshape.cli.job import add_config_arguments, add_output_arguments


def add_study(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of this command."""
    add_config_arguments(parser)
    parser.add_argument("variants", type=Path, help="a TOML file, with the changes of each variant")
    add_output_arguments(parser)
    parser.add_argument(
        "--template",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="fit these, which are named as in dshape fit (default: the three standard shapes)",
    )
    parser.add_argument(
        "--against", metavar="KEY", help="also draw f_NL against this key, in against.png"
    )


def run_study(arguments: argparse.Namespace) -> None:
    """Run or resume, and print the table. It fails if any variant has."""
    from dshape.config.load import load_profile
    from dshape.config.variants import load_variants
    from dshape.inference.differences import Study
    from dshape.models.registry import STANDARD
    from dshape.pipeline.study import run_variants
    from dshape.plot._figures import refuse_foreign_figure, save

    configs, keys = load_variants(arguments.config, arguments.variants)
    if arguments.cluster:
        cluster = {"cluster": load_profile(arguments.cluster)}
        configs = {name: config.model_copy(update=cluster) for name, config in configs.items()}
    if (key := arguments.against) is not None:
        if key not in keys:
            raise dshape.InputError(f"No variant changes {key}; choose from {', '.join(keys)}.")
        refuse_foreign_figure(arguments.out / "against.png")
    names = dict.fromkeys(arguments.template or STANDARD)
    templates = [dshape.Template(text, name=text) for text in names]
    found = run_variants(configs, keys, arguments.out, templates, None, not arguments.quiet)
    if key:
        save(dshape.plot.study(found, key), arguments.out / "against.png")
    print(Study(found))
    print(f"Wrote the table and the figure in {arguments.out}")
    if failed := [name for name, path in found["result"].to_series().items() if not path]:
        raise dshape.DshapeError(f"These variants failed: {', '.join(map(str, failed))}.")
