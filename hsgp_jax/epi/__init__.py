"""The reproduction number and nowcasts, on the library's own layer and engine."""

from ._delays import convolve, discretize
from ._nowcast import nowcast
from ._nowcast_fit import NowcastFit
from ._renewal import log_r_path, renewal
from ._rt import estimate_rt
from ._rt_fit import RegionalRtFit, RtFit

__all__ = [
    "NowcastFit",
    "RegionalRtFit",
    "RtFit",
    "convolve",
    "discretize",
    "estimate_rt",
    "log_r_path",
    "nowcast",
    "renewal",
]
