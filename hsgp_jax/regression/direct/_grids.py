"""Hyperparameters that no one Gaussian follows: those of warped, `het` and weak terms.

A warp squeezes most of its input into two points, and stretches the time around the event. So a
long ρ sees a step there, and far shorter ones see single visits: the posterior has a mode for
each, and no gradient leads from one to the next.
"""

import numpy as np
from scipy.special import logit

from ..._arrays import take
from ...inference._coordinates import Coordinates
from ...inference._metropolis import Metropolis
from ...inference._mode import Mode
from ...inference._posterior import Posterior, generator
from ...inference._profile import Profile, most_overlooked, profile
from ...inference._sampled import sampled, with_sampling_error
from ...kernels._warped import VarianceMasked
from ...likelihoods._custom import Custom
from ..model._setup import Setup
from ..predictive._kriging import KnotPredictor
from ..predictive._predictor import PredictorPosterior
from ..solvers._termwise import LaplaceTermwise, Termwise, probe_rows
from ..subspace._selection import Subspace, all_knots
from ..subspace._terms import TermCovariance
from ._residuals import BETTER
from ._search import Optimum, Search

# The grids' steps in the logs. The steepness moves each visit along the curve, so it is rougher.
_STEPS = {"rho": 0.6, "steepness": 0.25}
# The grid needs every input of the term as a knot, which is affordable up to this many.
_MOST_KNOTS = 400
# Up to this many rows, some thousands of factorizations take seconds.
_MOST_ROWS = 250
# A `het` weight is loose if its logit has this sd, and a steepness if its log has this one.
_LOOSE, _LOOSE_STEEPNESS = 1.0, 0.15
# A term is weak if the log of its ρ has this sd, and raising that by this much, which flattens the
# term, costs fewer nats than this. It takes a grid if a Gaussian would miss this share.
_LOOSE_LENGTH, _FLAT, _WEAK, _MISSED = 0.35, 3.0, 7.0, 0.25


def _is_sampled(search: Search, optimum: Optimum) -> bool:
    """Whether draws of the hyperparameters are cheap, and a short chain of them will do."""
    knots, plain = optimum.objective.knots, search.structure.series is None
    # An onset may lie between any two visits, which takes a far longer chain.
    plain &= not any(term.named("shift") for term in knots.terms)
    # A user's likelihood has flat priors, along which a chain could drift for ever.
    plain &= not isinstance(search.setup.options.family, Custom)
    return plain and search.setup.method == "map" and len(search.data.y) <= _MOST_ROWS


def _whole(subspace: Subspace) -> Subspace | None:
    """The subspace with every input as a knot, if that is affordable."""
    whole = all_knots(subspace.term, subspace.inputs)
    return whole if whole.rank * (whole.term.levels or 1) <= _MOST_KNOTS else None


def across_warps(search: Search, optimum: Optimum) -> tuple[Optimum, list[Profile]]:
    """The best mode along each warped term's shape, and the profile of the posterior along each."""
    positions, subspaces = search.setup.coordinates.positions, list(optimum.subspaces)
    axes: list[tuple[int, float]] = []
    # A sampler follows the steepness by itself.
    both = search.setup.method == "map" and not _is_sampled(search, optimum)
    for i, subspace in enumerate(subspaces):
        warps = [dict(slots) for slots in subspace.term.slots if "steepness" in dict(slots)]
        shapes = [[(w[k], step) for k, step in _STEPS.items() if w[k] in positions] for w in warps]
        free = [(positions[name][0], step) for each in shapes for name, step in each[: 1 + both]]
        if free and (whole := _whole(subspace)) is not None:
            subspaces[i], axes = whole, axes + free
    if not axes:
        return optimum, []
    optimum, profiles = search.explore(subspaces, [optimum.point.u], optimum), []
    for axis, step in axes:
        profiles.append(profile(optimum.objective, optimum.point, axis, step))
        if (best := profiles[-1].best).value < optimum.point.value - BETTER / 4:
            # The others' profiles were taken around a mode that this one has displaced.
            optimum = search.converge(search.explore(subspaces, [best.u], optimum), keep=True)
            profiles = profiles[-1:]
    return optimum, profiles


def across_weak_terms(search: Search, optimum: Optimum, mode: Mode) -> list[Profile]:
    """The profile along each short ρ whose wiggles may well be noise.

    Such a mode is narrow, and much of the posterior may lie at long ρ, where the term is flat.
    The subspace holds there too. That is not so from a long ρ to a short one, which is left alone.
    """
    objective, point, coordinates = optimum.objective, mode.point, search.setup.coordinates
    if objective.costly or point.information is None:
        return []
    # The prior pulls a short ρ upward.
    short, flatter = coordinates.local(point.u).gradient > 0, point.u + _FLAT * np.eye(len(point.u))
    profiles = [
        profile(objective, point, k, _STEPS["rho"])
        for k in coordinates.indices(search.setup.free("rho"))
        if short[k]
        and np.linalg.norm(mode.root[k]) > _LOOSE_LENGTH
        and objective(flatter[k], point, gradient=False).value < point.value + _WEAK
    ]
    return [each for each in profiles if each.beyond(mode) > _MISSED]


def _blocks(terms: list[TermCovariance], coordinates: Coordinates) -> list[list[int]]:
    """Each ρ with its α, and every other coordinate alone."""
    of = coordinates.indices
    pairs = [[i, *of(term.named("alpha"))] for term in terms for i in of(term.named("rho"))]
    return [[i] for i in of(coordinates.positions) if i not in {pair[0] for pair in pairs}] + pairs


def sampled_across(
    search: Search, optimum: Optimum, mode: Mode, profiles: list[Profile]
) -> Posterior | None:
    """The posterior of method "map" from draws of the hyperparameters, where those are cheap."""
    if not ((profiles or search.setup.free("het")) and _is_sampled(search, optimum)):
        return None
    (subspaces, _, objective, _), coordinates = optimum, search.setup.coordinates
    rows = objective.knots, subspaces, search.data
    if objective.knots.conjugate:
        energy = Termwise(*rows).at
    else:
        energy = LaplaceTermwise(*rows, search.likelihood, mode.point.state.working.eta).at
    blocks = _blocks(objective.knots.terms, coordinates)
    sampler = Metropolis(energy, coordinates, blocks, generator(search.setup.options.key))
    posterior = sampled(objective, mode, most_overlooked(profiles, mode), sampler)
    # Rare pairs of a weight and a shape make up much of the term's sd, and a short chain has few.
    harm = "sds of that term may be off by half, though its means and the predictions are close"
    return posterior.with_warnings(
        _het_warning(search.setup, posterior, harm) if profiles else None
    )


def checked_without_chain(
    search: Search, optimum: Optimum, predictor: KnotPredictor, posterior: Posterior, gridded: bool
) -> Posterior:
    """With the error of the draws that a grid gave, and warnings of what it does not follow."""
    if search.setup.method != "map":
        return posterior
    if gridded:
        data, design = search.data, predictor.design
        rows, offset = take((data.rows, data.offset), probe_rows(len(data.y)))
        masks = np.eye(len(design.terms), len(design.full_mask), len(design.coefficients))
        terms = [PredictorPosterior(predictor, posterior, rows, offset, mask) for mask in masks]
        outputs = [(term.means(slice(None)), term.variances(slice(None))) for term in terms]
        posterior = with_sampling_error(posterior, np.transpose(outputs, (2, 1, 0, 3)))
    warped = gridded and any(term.named("steepness") for term in optimum.objective.knots.terms)
    if warped and len(data.y) <= _MOST_ROWS and isinstance(search.setup.options.family, Custom):
        posterior = posterior.with_warnings(
            'With a likelihood of your own and so few rows, by "map" the means of the warped terms '
            'may be off by half an sd, and their sds by a third. Use method="nuts".'
        )
    masked = [_mask_warning(search.setup, each, posterior) for each in optimum.subspaces]
    harm = "means of that term may be off by an sd or two, and its sds twofold"
    return posterior.with_warnings(_het_warning(search.setup, posterior, harm), *masked)


def _mask_warning(setup: Setup, subspace: Subspace, posterior: Posterior) -> str | None:
    """A mask that rises slowly lets a term trade its level with the others, and widens it."""
    term = subspace.term
    for i, slots in zip(term.factors, term.slots, strict=True):
        name = dict(slots).get("steepness", "")
        if (
            isinstance(setup.design.parts[i].factor, VarianceMasked)
            and np.log(posterior.hyper_draws.get(name, 1.0)).std() > _LOOSE_STEEPNESS
            and _whole(subspace) is None
        ):
            return (
                f'With over {_MOST_KNOTS} distinct inputs, "map" cannot integrate over {name}, so '
                "that term's means may be off by half an sd, and its sds by more than half. Round "
                'the input to fewer values, or use method="nuts".'
            )
    return None


def _het_warning(setup: Setup, posterior: Posterior, harm: str) -> str | None:
    """A weight that the data leave loose piles up at 0 or 1."""
    for name in setup.free("het"):
        logits = logit(np.clip(posterior.hyper_draws[name][0], 1e-9, 1 - 1e-9))
        if logits.std(axis=0).max() > _LOOSE:
            return (
                f'The posterior of {name} is far from Gaussian, so by "map" the {harm}. '
                'Use method="nuts".'
            )
    return None
