"""The posterior of warped terms and of `het` weights, which no one Gaussian follows.

A warp squeezes most of its input into two points, and stretches the time around the event. So a
long ρ sees a step there, and far shorter ones see single visits: the posterior has a mode for
each, and no gradient leads from one to the next.
"""

import numpy as np
from scipy.special import logit

from ...inference._metropolis import Metropolis
from ...inference._mode import Mode
from ...inference._posterior import Posterior, generator
from ...inference._profile import Profile, most_overlooked, profile
from ...inference._sampled import sampled
from ..model._setup import Setup
from ..solvers._termwise import Termwise
from ..subspace._selection import all_knots
from ..subspace._terms import TermCovariance
from ._residuals import BETTER
from ._search import Optimum, Search

# The grid needs every input of the term as a knot, which is affordable up to this many.
_MOST_KNOTS = 400
# Up to this many Gaussian rows, some thousands of factorizations take seconds.
_MOST_ROWS = 250
# A `het` weight is loose if its logit has this sd.
_LOOSE = 1.0


def _is_sampled(search: Search, optimum: Optimum) -> bool:
    """Whether draws of the hyperparameters are cheap, and a short chain of them will do."""
    knots = optimum.objective.knots
    plain = knots.conjugate and search.structure.series is None
    # An onset may lie between any two visits, which takes a far longer chain.
    plain &= not any(term.named("shift") for term in knots.terms)
    return plain and search.setup.method == "map" and len(search.data.y) <= _MOST_ROWS


def _free_weights(setup: Setup) -> list[str]:
    names = [name for kind, name in setup.terms.parameters() if kind == "het"]
    return [name for name in names if name in setup.coordinates.positions]


def across_warps(search: Search, optimum: Optimum) -> tuple[Optimum, list[Profile]]:
    """The best mode along each warped term's shape, and the profile of the posterior along each."""
    positions, subspaces = search.setup.coordinates.positions, list(optimum.subspaces)
    axes: list[int] = []
    for i, (term, inputs) in enumerate((each.term, each.inputs) for each in subspaces):
        warps = [dict(slots) for slots in term.slots if "steepness" in dict(slots)]
        shapes = [[w[kind] for kind in ("rho", "steepness") if w[kind] in positions] for w in warps]
        # A sampler follows the steepness by itself.
        count = 2 if search.setup.method == "map" and not _is_sampled(search, optimum) else 1
        if free := [positions[name][0] for names in shapes for name in names[:count]]:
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


def _blocks(terms: list[TermCovariance], where: dict[str, np.ndarray]) -> list[list[int]]:
    """Each ρ with its α, and every other coordinate alone."""

    def of(*names: str) -> list[int]:
        return [i for name in names for i in where.get(name, ())]

    pairs = [[i, *of(*term.named("alpha"))] for term in terms for i in of(*term.named("rho"))]
    return [[i] for i in of(*where) if i not in {pair[0] for pair in pairs}] + pairs


def sampled_across(
    search: Search, optimum: Optimum, mode: Mode, profiles: list[Profile]
) -> Posterior | None:
    """The posterior of method "map" from draws of the hyperparameters, where those are cheap."""
    if not ((profiles or _free_weights(search.setup)) and _is_sampled(search, optimum)):
        return None
    (subspaces, _, objective, _), coordinates = optimum, search.setup.coordinates
    energy = Termwise(objective.knots, subspaces, search.data).at
    blocks = _blocks(objective.knots.terms, coordinates.positions)
    sampler = Metropolis(energy, coordinates, blocks, generator(search.setup.options.key))
    return sampled(objective, mode, most_overlooked(profiles, mode), sampler)


def het_warning(setup: Setup, posterior: Posterior) -> str | None:
    """For a fit that was not sampled: a weight that the data leave loose piles up at 0 or 1."""
    for name in _free_weights(setup) if setup.method == "map" else ():
        logits = logit(np.clip(posterior.hyper_draws[name][0], 1e-9, 1 - 1e-9))
        if logits.std(axis=0).max() > _LOOSE:
            return (
                f'The posterior of {name} is far from Gaussian, so by "map" the means of that term '
                'may be off by an sd, and its sds by half. Use method="nuts".'
            )
    return None
