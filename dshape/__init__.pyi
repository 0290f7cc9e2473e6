from . import plot as plot
from ._errors import DshapeError as DshapeError
from ._errors import DshapeWarning as DshapeWarning
from ._errors import InputError as InputError
from .binning import Binning as Binning
from .cosmology import Cosmology as Cosmology
from .experiment import Experiment as Experiment
from .inference._fit import Fit as Fit
from .inference._look_elsewhere import Significance as Significance
from .inference._look_elsewhere import look_elsewhere as look_elsewhere
from .inference._measurement import Measurement as Measurement
from .inference._scale import scale_dependence as scale_dependence
from .inference._scan import scan as scan
from .inference._scan import scan_exchange as scan_exchange
from .pipeline._cluster import connect as connect
from .pipeline._lazy import Run as Run
from .pipeline._plan import plan as plan
from .pipeline._run import forecast as forecast
from .pipeline._run import run as run
from .pipeline._simulate import simulate as simulate
from .theory._exchange import exchange_shape as exchange_shape
from .theory._template import Template as Template

__version__: str
