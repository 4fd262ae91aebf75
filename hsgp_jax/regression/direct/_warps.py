"""The search over the length scales of warped terms.

A warp squeezes most of its input into two points, and stretches the time around the event. So a
long ρ sees a step there, and far shorter ones see single visits: the posterior has a mode for
each, and no gradient leads from one to the next.
"""

from ...inference._profile import Profile, profile
from ..subspace._selection import all_knots
from ._residuals import BETTER
from ._search import Optimum, Search

# The grid needs every input of the term as a knot, which is affordable up to this many.
_MOST_KNOTS = 400


def across_warps(search: Search, optimum: Optimum) -> tuple[Optimum, list[Profile]]:
    """The best mode along each warped term's ρ, and the profile of the posterior along each."""
    positions, subspaces = search.setup.coordinates.positions, list(optimum.subspaces)
    axes: list[int] = []
    for i, (term, inputs) in enumerate((each.term, each.inputs) for each in subspaces):
        names = [dict(slots)["rho"] for slots in term.slots if "steepness" in dict(slots)]
        if free := [positions[name][0] for name in names if name in positions]:
            whole = all_knots(term, inputs)
            if whole.rank * (term.levels or 1) <= _MOST_KNOTS:
                subspaces[i], axes = whole, axes + free
    if not axes:
        return optimum, []
    optimum, profiles = search.explore(subspaces, [optimum.point.u], optimum), []
    for axis in axes:
        profiles.append(profile(optimum.objective, optimum.point, axis))
        if (best := profiles[-1].best).value < optimum.point.value - BETTER / 4:
            # The others' profiles were taken around a mode that this one has displaced.
            optimum = search.converge(search.explore(subspaces, [best.u], optimum), keep=True)
            profiles = profiles[-1:]
    return optimum, profiles
