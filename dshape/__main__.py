"""Run the command line as ``python -m dshape``."""

from dshape.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
