from .backend.cache import enable_cache as enable_cache
from .backend.sharding import sharded as sharded
from .core.pytree import hyperparameter as hyperparameter, pytree as pytree, static as static
from .data.files.interface import read as read, read_many as read_many
from .errors import FitWarning as FitWarning, InputError as InputError, NumericalError as NumericalError
from .fitting.cubes import fit_cube as fit_cube
from .fitting.estimator import Detector as Detector
from .fitting.interface import fit as fit
from .fitting.many import fit_many as fit_many
from .fitting.pure import Analysis as Analysis, Changes as Changes, analyse as analyse
from .inference.filtering import Filtered as Filtered, filter as filter, log_evidence as log_evidence
from .inference.online import OnlineState as OnlineState, init as init, step as step
from .inference.resampling import SOR as SOR, SRC as SRC
from .inference.smoothing import Draws as Draws, smooth as smooth
from .learning.curvature import Uncertainty as Uncertainty, uncertainty as uncertainty
from .learning.empirical import empirical_bayes as empirical_bayes
from .learning.gradient import Learnt as Learnt, learn as learn
from .models.blocks.autoregression import Autoregression as Autoregression
from .models.blocks.cycle import Cycle as Cycle
from .models.blocks.season import Season as Season
from .models.channels.family import Channels as Channels
from .models.families.linear import (
    PiecewiseCounts as PiecewiseCounts,
    PiecewiseProportions as PiecewiseProportions,
    PiecewiseRegression as PiecewiseRegression,
)
from .models.families.polynomial import PiecewisePolynomial as PiecewisePolynomial
from .models.families.rate import PiecewiseRate as PiecewiseRate
from .models.kinds import Kind as Kind
from .models.laws.noise import NoisePrior as NoisePrior
from .models.laws.outliers import Outliers as Outliers
from .models.laws.resolution import Resolution as Resolution
from .models.lengths import (
    Constrained as Constrained,
    Geometric as Geometric,
    NegativeBinomial as NegativeBinomial,
    PerUnit as PerUnit,
    Tabulated as Tabulated,
)
from .models.protocols import Family as Family, LengthLaw as LengthLaw
from .models.records import (
    NO_CHANGE as NO_CHANGE,
    Belief as Belief,
    Curves as Curves,
    Point as Point,
    Segments as Segments,
    Summary as Summary,
    Traits as Traits,
    Units as Units,
    Value as Value,
)
from .models.simulation import Simulated as Simulated, simulate as simulate
from .online.readings import Alarm as Alarm, Readings as Readings
from .online.stream import Stream as Stream
from .posterior.changes import Changepoint as Changepoint, Move as Move
from .posterior.diagnostics import Diagnostics as Diagnostics
from .posterior.forecast import Prediction as Prediction
from .results.brief import FitSummary as FitSummary
from .results.fit import FailedFit as FailedFit, Fit as Fit
from .results.many import Fits as Fits
from .results.overview import plot_many as plot_many
from .saving import load as load, save as save

__version__: str
