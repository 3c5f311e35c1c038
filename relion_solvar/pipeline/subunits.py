"""A symmetric molecule's states: the patterns of its subunits, or the states of one subunit."""

from dataclasses import replace

import numpy as np
import torch

from relion_solvar.fourier.resampling import resample_map
from relion_solvar.latents.populations import Populations
from relion_solvar.latents.shapes import Partition, Reading
from relion_solvar.optics.symmetry import product_table, symmetry_operators
from relion_solvar.pipeline.mapping import MapRequest
from relion_solvar.results.records import Fit, HalfRecord, Halves
from relion_solvar.subunits.finding import find_subunits
from relion_solvar.subunits.shapes import Copies, Patterns, Subunits

LEAST_HELD = 0.75  # of the patterns' variance that the components must hold, as their maps are made from those


def symmetric_states(fit: Fit, chosen: np.ndarray, seed: int, as_patterns: bool) -> tuple[Partition, Subunits]:
    """Of the `chosen` (n,) rows of a fit that has copies. Every other row is labelled too.

    The states are those of copy 0 unless they can be patterns, and are wanted `as_patterns`.
    """
    copies = fit.copies
    assert copies is not None
    kept = (np.bincount(copies.particle, chosen) > 0) & fit.used[copies.rows]
    subunits, single, populations = find_subunits(copies, kept, seed)
    subunits = _by_row(subunits, copies, chosen)
    if as_patterns and populations and (found := _of_patterns(fit, copies, subunits, populations)):
        return found, subunits
    continua = (
        each if each.path is None else replace(each, path=each.path @ copies.from_latents.T) for each in single.continua
    )
    centres, labels = single.centres @ copies.from_latents.T, subunits.labels[:, 0].astype(int)
    subunits = replace(subunits, patterns=None, are_states=True)
    return replace(single, centres=centres, labels=labels, continua=tuple(continua)), subunits


def in_selection(found: Partition, subunits: Subunits, chosen: np.ndarray) -> tuple[Partition, Subunits]:
    """With only the states that the `chosen` (n,) rows have. Selecting has biased the likelihood, so labels count."""
    patterns = subunits.patterns
    present, sizes = np.unique(found.labels[chosen] if patterns else subunits.labels[chosen], return_counts=True)
    share, labels = sizes / sizes.sum(), np.searchsorted(present, found.labels).clip(max=len(present) - 1)
    error, classes = np.sqrt(share * (1 - share) / chosen.sum()), np.unique(found.classes[present], return_inverse=True)
    patterns = patterns and Patterns(patterns.states[present], patterns.turn, patterns.log_likelihood[:, present])
    found = Partition(found.centres[present], labels, classes[1], share, error, (), found.finding)
    return found, replace(subunits, patterns=patterns)


def _by_row(subunits: Subunits, copies: Copies, chosen: np.ndarray) -> Subunits:
    """With what it says of each particle given to each of that particle's rows, in the row's own frame."""
    products, particle = product_table(symmetry_operators(copies.group)), copies.particle
    cells, counts, patterns = (particle[:, None], products.T[copies.turn]), subunits.counts, subunits.patterns
    if counts:
        counts = replace(counts, log_likelihood=counts.log_likelihood[particle])
    if patterns:
        turn = products[patterns.turn[particle], products.argmin(axis=1)[copies.turn]]
        patterns = replace(patterns, turn=turn, log_likelihood=patterns.log_likelihood[particle])
    coordinate = None if subunits.coordinate is None else subunits.coordinate[cells]
    fields = {"labels": subunits.labels[cells], "probability": subunits.probability[cells], "coordinate": coordinate}
    return replace(subunits, counted=copies.once(chosen), counts=counts, patterns=patterns, **fields)


def _of_patterns(fit: Fit, copies: Copies, subunits: Subunits, populations: Populations) -> Partition | None:
    """None if the components cannot show the patterns: they hold only some copies, as under a focus mask."""
    patterns, share = subunits.patterns, populations.share
    assert patterns is not None
    labels, is_pattern = (patterns.log_likelihood + np.log(share)).argmax(axis=1), patterns.states[:, 0] >= 0
    centres = patterns.coordinates @ copies.to_latents
    coordinates = patterns.coordinates.reshape(*patterns.states.shape, -1)
    flat = copies.components.reshape(len(copies.components), -1)
    wanted = np.einsum("kci,ij,kcj->k", coordinates, flat @ flat.T / flat.shape[1] * fit.box**3, coordinates)
    if share * is_pattern @ (centres**2 @ fit.eigenvalues - LEAST_HELD * wanted) < 0:
        return None
    finding = replace(subunits.finding, population=share, population_error=populations.error)
    finding = replace(finding, shown=Reading(len(share), finding.shown.freedom))
    return Partition(centres, labels, np.arange(len(share)), share, populations.error, (), finding)


def symmetric_request(request: MapRequest, found: Partition, subunits: Subunits | None) -> MapRequest:
    """The `request`, with each state's map made from those copies of the particles that show it in its own frame."""
    if subunits and subunits.are_states:
        fit, halves, axes = one_subunit(request.fit, request.halves)
        return replace(request, fit=fit, halves=halves, centres=request.centres @ axes, shares=found.population)
    if subunits and subunits.patterns:
        states, products = subunits.patterns.states, product_table(symmetry_operators(subunits.group))
        in_frame = (states[:, products.T] == states[:, None]).all(axis=2).mean(axis=1)  # of a particle's views
        return replace(request, shares=found.population * in_frame)
    return request


def one_subunit(fit: Fit, halves: Halves) -> tuple[Fit, Halves, np.ndarray]:
    """The model as if a focus mask had been on copy 0, and the matrix (r, d) that takes latents to that model's.

    The axes are turned, so each half keeps its own model. The other copies' axes become nuisances.
    """
    copies = fit.copies
    assert copies is not None
    turn, gains, inner = np.linalg.svd(copies.from_latents.astype(np.float32))
    size = len(gains)

    def turned(half: HalfRecord) -> HalfRecord:
        whole = np.eye(len(half.components), dtype=np.float32)
        whole[: fit.rank, : fit.rank] = turn
        components, covariance = np.tensordot(whole.T, half.components, 1), whole.T @ half.latent_covariance @ whole
        return replace(half, components=components, latents=half.latents @ whole, latent_covariance=covariance)

    axes = turn[:, :size]
    change = np.tensordot(gains[:, None] * inner, copies.components, 1)
    components = resample_map(torch.from_numpy(change), len(fit.mean))
    narrowed = replace(
        fit,
        components=components.numpy(),
        eigenvalues=components.double().square().mean((1, 2, 3)).numpy() * fit.box**3,
        supported=np.ones(size, bool),
        latents=fit.latents @ axes,
        latent_covariance=axes.T @ fit.latent_covariance @ axes,
    )
    return narrowed, replace(halves, halves=(turned(halves.halves[0]), turned(halves.halves[1]))), axes
