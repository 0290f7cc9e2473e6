"""``dshape demo``: the main job on a simulated sky with a known signal."""

import argparse

import dshape
from dshape.cli.job import add_output_arguments as add_arguments
from dshape.cli.job import report

__all__ = ["add_arguments", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Simulate, measure, and print the signal beside what is recovered."""
    from dshape.pipeline.demo import SIGNAL, draw_demo, write_demo_inputs
    from dshape.pipeline.graph.progress import say

    say("Simulating a masked T+E sky with uneven noise and a signal", not arguments.quiet)
    config = write_demo_inputs(arguments.out / "demo-inputs")
    result = dshape.run(config, arguments.out, progress=not arguments.quiet)
    report(result, arguments.out)
    measurement = dshape.Measurement.load(result)
    draw_demo(measurement, arguments.out)
    for name, injected in SIGNAL.items():
        binned, direct = measurement.fit(name), measurement.fit_direct(name)
        print(f"\nInjected {name} f_NL  {injected:.0f}")
        print(f"  from the binned shape    {binned.fnl[0]:.0f} ± {binned.sigma[0]:.0f}")
        print(f"  from the direct template {direct.fnl[0]:.0f} ± {direct.sigma[0]:.0f}")
    print("Neighbouring bins are anticorrelated, so a fit sees far more than any one bin.")
    print(f"\nThe configuration, to copy for your own maps, is {config}")
