"""The Planck PR4 measurement of Philcox (arXiv:2603.17004), fetched once and kept."""

import os
import zipfile
from pathlib import Path

from dshape._cache import cache_directory, digest
from dshape._errors import InputError

NAME = "planck-pr4"
N_S = 0.9660499
CHI2 = 175.9  # of zero signal, as published
_URL = (
    "https://raw.githubusercontent.com/oliverphilcox/Binned-Bispectrum-Shape/main/"
    "binned_shape_data.npz"
)


def fetch() -> Path:
    """Return the cached file, downloading it if need be. ``DSHAPE_PLANCK_URL`` names a mirror."""
    url = os.environ.get("DSHAPE_PLANCK_URL") or _URL
    path = cache_directory() / f"{NAME}-{digest(url)}.npz"
    if zipfile.is_zipfile(path):
        return path

    import pooch

    advice = "save the file by other means, and give its path"
    path.unlink(missing_ok=True)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")  # it would advise the user to record a hash
    try:
        pooch.retrieve(url, None, path.name, path.parent)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot download {NAME} from {url} ({error}); {advice}.") from None
    finally:
        logger.setLevel(level)
    if not zipfile.is_zipfile(path):
        path.unlink()
        raise InputError(f"{url} did not send an .npz file; {advice}.")
    return path
