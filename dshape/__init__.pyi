from ._errors import DshapeError as DshapeError
from ._errors import DshapeWarning as DshapeWarning
from ._errors import InputError as InputError
from .binning import Binning as Binning
from .cosmology import Cosmology as Cosmology
from .experiment import Experiment as Experiment

__version__: str
