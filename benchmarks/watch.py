"""The CPU time, wall time, memory and disk of a command that may be stopped and resumed. Linux."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import dshape

_SECONDS = 10
_ALONE = 0.05  # cores that other processes may use in an interval that counts as undisturbed


def _busy():
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def folder_size(folder):
    total = 0
    # Scratch comes and goes. Unlike a glob, a walk passes over a folder that has gone.
    for top, folders, files in os.walk(folder):
        for name in (*folders, *files):
            with contextlib.suppress(OSError):
                total += Path(top, name).stat().st_size
    return total


def watched(process, folder, log):
    """Append a line to `log` for each interval until `process` ends, and return its exit code."""
    used, (wall, cpu, busy, own) = {}, (time.perf_counter(), 0.0, _busy(), 0.0)
    while process.returncode is None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS)
        peaks = {}
        with contextlib.suppress(psutil.Error, OSError, TypeError):  # a process has just ended
            driver = psutil.Process(process.pid)
            for one in [driver, *driver.children(recursive=True)]:
                used[one.pid] = sum(one.cpu_times()[:2])
                status = Path(f"/proc/{one.pid}/status").read_text()
                peaks[one.pid] = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
        now = time.perf_counter(), sum(used.values()), _busy(), used.get(process.pid, 0)
        line = {
            "wall": now[0] - wall,
            "cpu": now[1] - cpu,
            "machine": now[2] - busy,
            "driver cpu": now[3] - own,
            "driver": peaks.pop(process.pid, 0),
            "worker": max(peaks.values(), default=0),
            "disk": folder_size(folder),
        }
        wall, cpu, busy, own = now
        with log.open("a") as stream:
            print(json.dumps(line), file=stream)
    return process.returncode


def usage(log):
    """Sum up a `log`, in seconds and bytes."""
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    column = {key: np.array([line[key] for line in lines], float) for key in lines[0]}
    wall, cpu = column["wall"], column["cpu"]
    alone = column["machine"] - cpu < _ALONE * wall
    return {
        "cpu": cpu.sum(),
        "driver cpu": column["driver cpu"].sum(),
        "wall": wall.sum(),
        "wall, while the machine did nothing else": wall[alone].sum(),
        "cpu, while the machine did nothing else": cpu[alone].sum(),
        **{key: column[key].max() for key in ("driver", "worker", "disk")},
    }


def once(path, make):
    """Return what `make` gives, which is kept as JSON."""
    if not path.exists():
        path.write_text(json.dumps(make(), indent=1, default=float))
    return json.loads(path.read_text())


def command(config, directory):
    return [sys.executable, "-m", "dshape", "run", config, "--out", directory]


def planned_and_run(config, out):
    """Plan `config`, run it in ``out/run`` while watching it, and return what it cost."""
    planned, directory = once(out / "plan.json", lambda: vars(dshape.plan(config))), out / "run"
    if not (directory / "result.zarr").exists() and watched(
        subprocess.Popen(command(config, directory)), directory, out / "usage.jsonl"
    ):
        sys.exit("The run stopped; give the same command to resume it.")

    def spent():
        stages = json.loads((directory / "store" / "timings.json").read_text())["stages"]
        tasks = {stage: seconds for stage, (_, _, seconds) in stages.items()}
        return usage(out / "usage.jsonl") | {"disk kept": folder_size(directory), "tasks": tasks}

    measured = once(out / "measured.json", spent)  # before any later run adds to the directory
    foreseen = {
        "cpu": sum(planned["core_seconds"].values()),
        "wall": planned["wall_seconds"],
        "worker": planned["memory"],
        "disk": planned["disk"] + planned["scratch"],
        "disk kept": planned["disk"],
    }
    ratios = {name: value / measured[name] for name, value in foreseen.items()}
    return {"measured": measured, "planned over measured": ratios}


def fisher_seconds(tasks):
    """Return the part of the seconds of the `tasks`, by stage, that went to the Fisher matrix."""
    return sum(s for stage, s in tasks.items() if stage.startswith(("fisher", "soft-modes")))
