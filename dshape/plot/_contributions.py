"""The figure of where an estimate comes from."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dshape._errors import InputError
from dshape.inference.tables import with_error
from dshape.plot._figures import _figure
from dshape.plot._style import label_logarithmic, template_label


def contributions(found: xr.Dataset) -> Figure:
    """Return the map from `Run.contributions`, and its curve summed up to each multipole.

    The band is the mean and the scatter of the simulations' sums. Longitude rises to the left.
    """
    import healpy

    if not {"map", "curve"} <= {*getattr(found, "data_vars", ())}:
        raise InputError("Give plot.contributions the result of Run.contributions.")
    figure = _figure(10, 3.9)
    sky, curve = figure.add_subplot(1, 2, 1, projection="mollweide"), figure.add_subplot(1, 2, 2)
    longitude, latitude = np.linspace(-np.pi, np.pi, 721), np.linspace(-np.pi / 2, np.pi / 2, 361)
    phi, height = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in (longitude, latitude)))
    values = found["map"].values
    image = values[healpy.ang2pix(healpy.npix2nside(len(values)), np.pi / 2 - height, -phi)]
    top = abs(values).max()
    mesh = sky.pcolormesh(longitude, latitude, image, cmap="RdBu_r", vmin=-top, vmax=top)
    mesh.set_rasterized(True)
    sky.set(xticks=[], yticks=[])
    figure.colorbar(mesh, ax=sky, location="bottom", shrink=0.7, label="what each pixel adds")

    found = found.sel(l=slice(2, None))
    l, skies = found["l"].values, found["curve_simulations"].cumsum("l").values
    if len(skies) > 1:
        mean, scatter = skies.mean(axis=0), skies.std(axis=0, ddof=1)
        label = rf"{len(skies)} simulations, $\pm1\sigma$"
        curve.fill_between(l, mean - scatter, mean + scatter, color="0.85", lw=0, label=label)
    curve.axhline(0, color="0.5", lw=0.5)
    curve.plot(l, found["curve"].cumsum("l").values, label="data")
    curve.set(xscale="log", xlabel=r"$\ell$", ylabel=r"what the multipoles up to $\ell$ add")
    label_logarithmic(curve.xaxis, l[0], l[-1])
    curve.legend(frameon=False)
    amplitude = with_error(found["estimate"].item(), found["error"].item()).latex
    figure.suptitle(f"{template_label(found.attrs['name'])}: {amplitude}", fontsize="medium")
    return figure
