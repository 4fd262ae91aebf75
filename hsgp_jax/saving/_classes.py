"""The classes that a file may hold, by their names in it. They and their fields are the format."""

from ..bases._discrete import Centered, Contrasts, Cumulative, Indicators
from ..bases._waves import Harmonic, Sine
from ..epi._calendar import Calendar
from ..epi.nowcast._fit import NowcastFit
from ..epi.nowcast._model import NowcastModel
from ..epi.nowcast._modules import Predictor
from ..epi.nowcast._triangle import Triangle
from ..epi.rt._fit import RegionalRtFit, RtFit
from ..epi.rt._model import RtModel
from ..epi.rt._series import Series
from ..formula._encoding import Effect, Encoding
from ..formula._fit import FormulaFit
from ..formula._kernels import Gain, Heterogeneous, Integrated, OpenLevels, Shifted, Walk
from ..gp._expansion import Expansion
from ..inference._model_fit import ModelFit
from ..inference._posterior import Posterior, Root
from ..inference._space import Space
from ..kernels import _stationary as stationary
from ..kernels._base import On, Product, Sum
from ..kernels._categorical import Categorical, ZeroSum
from ..kernels._periodic import FreePeriod, Periodic
from ..kernels._warped import VarianceMasked, Warped
from ..regression._covariance import Structure
from ..regression._data import Observed
from ..regression._design import Design, Rows
from ..regression._kernel_fit import KernelFit
from ..regression._knots import Conditional, Knots
from ..regression._reading import Reading
from ..regression._weights import Weights
from ..regression.iterative._fields import Fields
from ..regression.solvers._blocked import Blocked
from ..regression.solvers._direct import Dense, Direct, Leading, Selection
from ..tables._variable import Variable
from ._format1 import Anchored, ArrowRoot, Layout, Uncertain

CLASSES: dict[str, type] = {
    "squared_exponential": stationary.SquaredExponential,
    "matern": stationary.Matern,
    "matern12": stationary.Matern12,
    "matern32": stationary.Matern32,
    "matern52": stationary.Matern52,
    "rational_quadratic": stationary.RationalQuadratic,
    "periodic": Periodic,
    "free_period": FreePeriod,
    "categorical": Categorical,
    "zero_sum": ZeroSum,
    "warped": Warped,
    "variance_masked": VarianceMasked,
    "sum": Sum,
    "product": Product,
    "on": On,
    "open_levels": OpenLevels,
    "walk": Walk,
    "gain": Gain,
    "heterogeneous": Heterogeneous,
    "shifted": Shifted,
    "integrated": Integrated,
    "sine": Sine,
    "harmonic": Harmonic,
    "indicators": Indicators,
    "contrasts": Contrasts,
    "centered": Centered,
    "cumulative": Cumulative,
    "expansion": Expansion,
    "space": Space,
    "root": Root,
    "posterior": Posterior,
    "model_fit": ModelFit,
    "design": Design,
    "rows": Rows,
    "observed": Observed,
    "structure": Structure,
    "knots": Knots,
    "conditional": Conditional,
    "direct": Direct,
    "dense": Dense,
    "leading": Leading,
    "selection": Selection,
    "blocked": Blocked,
    "weights": Weights,
    "fields": Fields,
    "uncertain_weights": Uncertain,
    "anchored_weights": Anchored,
    "arrow_root": ArrowRoot,
    "layout": Layout,
    "kernel_fit": KernelFit,
    "reading": Reading,
    "variable": Variable,
    "effect": Effect,
    "encoding": Encoding,
    "formula_fit": FormulaFit,
    "calendar": Calendar,
    "series": Series,
    "rt_model": RtModel,
    "rt_fit": RtFit,
    "regional_rt_fit": RegionalRtFit,
    "triangle": Triangle,
    "predictor": Predictor,
    "nowcast_model": NowcastModel,
    "nowcast_fit": NowcastFit,
}
