"""The search over the length scales of warped terms, and the posterior across their modes.

A warp squeezes most of its input into two points, and stretches the time around the event. So a
long ρ sees a step there, and far shorter ones see single visits: the posterior has a mode for
each, and no gradient leads from one to the next.
"""

import numpy as np

from ...inference._metropolis import Metropolis, Step
from ...inference._mode import Mode
from ...inference._posterior import Posterior, generator
from ...inference._profile import Profile, profile, sampled
from ..solvers._termwise import Termwise
from ..subspace._selection import all_knots
from ..subspace._terms import TermCovariance
from ._residuals import BETTER
from ._search import Optimum, Search

# The grid needs every input of the term as a knot, which is affordable up to this many.
_MOST_KNOTS = 400
# Up to this many Gaussian rows, some thousands of factorizations take seconds.
_MOST_ROWS = 250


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


def _steps(terms: list[TermCovariance], where: dict[str, np.ndarray]) -> list[Step]:
    """Each α and σ alone, which is cheap; each ρ with its α; and all else, which takes turns."""

    def of(*names: str) -> list[int]:
        return [i for name in names for i in where.get(name, ())]

    steps = [Step([i], 1.0) for i in of("sigma", *(n for t in terms for n in t.named("alpha")))]
    for term in terms:
        steps += [Step([i, *of(*term.named("alpha"))], 0.6) for i in of(*term.named("rho"))]
    rest = sorted(set(of(*where)).difference(*(step.block for step in steps)))
    return steps + [Step([i], np.clip(1.5 / len(rest), 0.12, 0.3)) for i in rest]


def sampled_across(
    search: Search, optimum: Optimum, mode: Mode, profiles: list[Profile]
) -> Posterior | None:
    """The posterior of method "map" from draws of the hyperparameters, where those are cheap."""
    (subspaces, _, objective, _), data, setup = optimum, search.data, search.setup
    plain = objective.knots.conjugate and search.structure.series is None
    # An onset may lie between any two visits, which takes a far longer chain.
    plain &= not any(term.named("shift") for term in objective.knots.terms)
    if not (profiles and plain and setup.method == "map" and len(data.y) <= _MOST_ROWS):
        return None
    steps = _steps(objective.knots.terms, setup.coordinates.positions)
    energy, rng = Termwise(objective.knots, subspaces, data).at, generator(setup.options.key)
    slices = max(profiles, key=lambda slices: slices.beyond(mode))
    return sampled(objective, mode, slices, Metropolis(energy, setup.coordinates, steps, rng))
