"""The figures of a measurement, a fit or a scan.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them. `summary`,
`scales`, `scan_maps`, `study` and `contributions` make whole figures, without pyplot.
"""

from dshape.plot._contours import contours
from dshape.plot._contributions import contributions
from dshape.plot._curves import (
    bands,
    error_comparison,
    scale_errors,
    scale_signal_to_noise,
    squeezed_limit,
)
from dshape.plot._figures import null_test, scales, scan_maps, summary
from dshape.plot._limits import amplitude, profile_curve, regions
from dshape.plot._plane import errors, signal_to_noise
from dshape.plot._scan import scan_map
from dshape.plot._study import study

__all__ = [
    "amplitude",
    "bands",
    "contours",
    "contributions",
    "error_comparison",
    "errors",
    "null_test",
    "profile_curve",
    "regions",
    "scale_errors",
    "scale_signal_to_noise",
    "scales",
    "scan_map",
    "scan_maps",
    "signal_to_noise",
    "squeezed_limit",
    "study",
    "summary",
]
