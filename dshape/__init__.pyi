from . import plot as plot
from ._errors import DshapeError as DshapeError
from ._errors import DshapeWarning as DshapeWarning
from ._errors import InputError as InputError
from .binning import Binning as Binning
from .cluster.connection import connect as connect
from .cosmology import Cosmology as Cosmology
from .experiment import Experiment as Experiment
from .inference.fit import Fit as Fit
from .inference.frequencies import scan_frequencies as scan_frequencies
from .inference.look_elsewhere import Significance as Significance
from .inference.look_elsewhere import look_elsewhere as look_elsewhere
from .inference.measurement import Measurement as Measurement
from .inference.profile import profile as profile
from .inference.scale import scale_dependence as scale_dependence
from .inference.scan import scan as scan
from .inference.scan import scan_exchange as scan_exchange
from .inference.scan import scan_mixed as scan_mixed
from .pipeline.lazy import Run as Run
from .pipeline.plan import plan as plan
from .pipeline.run import forecast as forecast
from .pipeline.run import run as run
from .pipeline.simulate import simulate as simulate
from .theory.exchange import exchange_shape as exchange_shape
from .theory.mixed import mixed_shape as mixed_shape
from .theory.template import Template as Template

__version__: str
