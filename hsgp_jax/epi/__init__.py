"""Models of outbreaks: the reproduction number, and nowcasts of counts that are reported late.

Both are models of counts (`_counts`). They are fitted by a Gauss-Newton form of Laplace's method
(`_gauss_newton`), and share one check of fit (`_misfit`).
"""

from ._delays import convolve, discretize
from ._renewal import log_r_path, renewal
from ._uncertain import UncertainDelay
from .nowcast._fit import NowcastFit
from .nowcast._nowcast import nowcast
from .rt._estimate import estimate_rt
from .rt._fit import RegionalRtFit, RtFit

__all__ = [
    "NowcastFit",
    "RegionalRtFit",
    "RtFit",
    "UncertainDelay",
    "convolve",
    "discretize",
    "estimate_rt",
    "log_r_path",
    "nowcast",
    "renewal",
]
