"""The figures of a measurement, a fit or a scan.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them. `summary`,
`scales` and `scan_maps` make whole figures, without pyplot.
"""

from dshape.plot._contours import contours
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

__all__ = [
    "amplitude",
    "bands",
    "contours",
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
    "summary",
]
