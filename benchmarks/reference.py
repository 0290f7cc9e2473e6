"""Compare dshape with every number in tests/reference/polyspec. Prints JSON; fails if one is off.

Usage: python benchmarks/reference.py
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from estimator import polyspec


def offsets():
    """Yield the name, offset and kind of tolerance of each comparison."""
    yield "ISW-lensing numerator, T", polyspec.isw_lensing_offset(), "isw-lensing"
    for fields in ("T", "TE"):
        for source in ("saved", "camb"):
            worst = max(polyspec.binned_offsets(fields, source)[0], key=abs)
            yield f"binned numerators, {fields}, {source} transfer functions", worst, source
        yield f"local numerator, {fields}", polyspec.local_offset(fields), "local"
        for lmax in sorted({row["lmax"] for row in polyspec.RESULTS["ideal_fisher"]}):
            yield (
                f"local error, {fields}, lmax {lmax}",
                polyspec.error_offset(fields, lmax),
                "error",
            )


def main() -> None:
    rows = {
        name: {"offset": float(f"{offset:.2g}"), "tolerance": polyspec.TOLERANCE[kind]}
        for name, offset, kind in offsets()
    }
    print(json.dumps(rows, indent=1))
    if missed := [name for name, row in rows.items() if not abs(row["offset"]) < row["tolerance"]]:
        sys.exit(f"Beyond the tolerance: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
