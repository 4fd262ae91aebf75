"""The reproduction number and nowcasts, on the library's own layer and engine."""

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
