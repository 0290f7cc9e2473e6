"""The shape of the primordial bispectrum, from CMB maps.

The public interface is what this namespace, `dshape.plot` and `dshape.cobaya` export. Every other
module is private.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

# Names load on first use (see __init__.pyi), so that a fit never imports CAMB or dask.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
