"""Private: gives each short call of the Python interface a command."""

# Ctrl-C gives a traceback until `main` has begun, so all other imports wait for it.
import io
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    import argparse
    from collections.abc import Sequence

# Command NAME is add_NAME(parser) and run_NAME(arguments), in NAME.py or, for _JOBS, in job.py.
# Only the chosen one is imported, which keeps --help and fits quick.
_JOBS = ("demo", "run", "forecast", "plan", "status")
_COMMANDS = {
    "demo": "measure the shape of a simulated sky, with no input",
    "run": "measure the shape from maps; run again to resume",
    "forecast": "forecast the errors of an experiment, with no maps",
    "fit": "fit templates to a measurement",
    "catalogue": "list the literature's models, or fit them all to a measurement",
    "scan": "scan the exchange of massive particles over mass, mixing and sound speed",
    "null": "test a half-difference, or two analyses of one sky against each other",
    "study": "run variants of one analysis, and compare their f_NL",
    "plot": "draw the figures of a measurement or a scan",
    "simulate": "write simulated skies, with or without a signal",
    "inspect": "show what is read from a file, and what is assumed",
    "plan": "estimate the cost of a run before starting it",
    "status": "show how far a run has come",
    "cluster": "keep a scheduler and workers up for runs and notebooks to share",
}


def _parsers(chosen: "Sequence[str]") -> "dict[str, argparse.ArgumentParser]":
    """Return each command's parser, and the program's under "". Only the `chosen` are filled."""
    import argparse
    import importlib

    from dshape import __version__

    parser = argparse.ArgumentParser(
        prog="dshape", description="The shape of the primordial bispectrum, from CMB maps."
    )
    parser.add_argument("--version", action="version", version=f"dshape {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in chosen:
            module = importlib.import_module(".job" if name in _JOBS else f".{name}", __name__)
            getattr(module, f"add_{name}")(command)
            command.set_defaults(handler=getattr(module, f"run_{name}"))
    return {"": parser, **commands.choices}


def main(argv: "Sequence[str] | None" = None) -> int:
    """Run one command and return its exit status. With no `argv`, it is the whole program."""
    try:
        from dshape.cli.interrupt import CtrlC

        with CtrlC(until_exit=argv is None):
            from dshape.cli.failures import reported

            def command() -> None:
                words = sys.argv[1:] if argv is None else argv
                arguments = _parsers(words[:1])[""].parse_args(words)
                arguments.handler(arguments)

            return reported(command)
    except KeyboardInterrupt:
        print("dshape: interrupted", file=sys.stderr, flush=True)
        if argv is None:  # what was left half done may complain as it is collected
            sys.stderr = io.StringIO()
        return 130
