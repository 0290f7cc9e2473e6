"""The paper's set-up at any lmax, with k scaled in proportion, on a simulated masked sky."""

import platform
from pathlib import Path

import healpy
import numpy as np
import psutil
import threadpoolctl

import dshape
from dshape.files.maps.write import write_map
from dshape.sky.toy import toy_footprint

NOISE = {"T": 40.0, "E": 70.0}


def paper_sections(lmax):
    scale = lmax / 2048
    return {
        "experiment": {
            "fields": "TE",
            "lmax": lmax,
            "beam_fwhm_arcmin": 5.0 / scale,
            "pixel_window": False,
            "noise_uk_arcmin": NOISE,
        },
        "binning": {
            "k_min": 2e-4 * scale,
            "k_max": 0.2048 * scale,
            "per_octave": 8,
            "k3_min": 1e-2 * scale,
            "x_min": 1e-3,
            "edges": "drop",
        },
    }


def paper_config(lmax, folder, **monte_carlo):
    """Return the configuration, writing its masks and map to `folder` unless they are there."""
    nside, folder = lmax // 2, Path(folder)
    config = paper_sections(lmax) | {"monte_carlo": {"seed": 1, **monte_carlo}}
    sky, masks = folder / f"sky_{lmax}.fits", {f: folder / f"mask_{f}_{lmax}.fits" for f in "TE"}
    if not sky.exists():
        folder.mkdir(parents=True, exist_ok=True)
        for field, mask in zip("TE", toy_footprint(nside, "TE", NOISE).mask, strict=True):
            healpy.write_map(str(masks[field]), mask, dtype=np.uint8, overwrite=True)
        gridded = config | {"experiment": config["experiment"] | {"nside": nside}}
        write_map(sky, dshape.simulate(gridded).compute(scheduler="synchronous").values[0], "TE")
    return config | {"data": {"map": sky, "mask": masks, "lensed": False}}


def campaign_config(lmax, folder):
    """Return the paper's 400 lensed simulations, with the three standard templates."""
    config = paper_config(lmax, folder, n_linear=0, n_covariance=400, n_fisher=1, lensed=True)
    return config | {"estimator": {"direct": ["local", "equilateral", "orthogonal"]}}


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    pools = threadpoolctl.threadpool_info()
    return {
        "cpu": names[0] if names else platform.processor(),
        "cores": psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "blas_kernels": sorted({pool["architecture"] for pool in pools if "architecture" in pool}),
    }
