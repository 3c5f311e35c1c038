"""The model's tables and the maps that come straight from the stored results."""

from pathlib import Path

import numpy as np
import torch

from relion_solvar.domain.masks import envelope, on_box
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.io.csv import write_csv
from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.files import write_tables
from relion_solvar.results import names, stored
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit, States
from relion_solvar.results.tables import latent_table, model_tables


def write_model(directory: Path, table: ParticleTable, fit: Fit, states: States) -> None:
    stored.save(directory / names.STATES, states)
    latents = latent_table(fit, states, table)
    write_tables(directory / names.LATENTS_STAR, {"latents": latents})
    write_csv(directory / names.LATENTS_CSV, latents)
    write_tables(directory / names.MODEL_STAR, model_tables(fit, states))


def write_part_masks(directory: Path, fit: Fit, states: States) -> list[Node]:
    nodes = [Node(directory / names.part_mask(index + 1), NodeKind.MASK) for index in range(len(states.parts))]
    for node, part in zip(nodes, states.parts, strict=True):
        write_map(node.path, on_box(envelope(torch.from_numpy(part.region)), fit.box).numpy(), fit.pixel_size_angstrom)
    return nodes


def write_volumes(directory: Path, fit: Fit, mask: np.ndarray) -> list[Node]:
    """The components, the variance and the `mask`, which may be on any box."""
    variance, nodes = np.zeros((fit.box,) * 3, np.float32), []
    for number, component in enumerate(fit.components, 1):
        volume = resample_map(torch.from_numpy(component), fit.box).numpy()
        variance += volume**2
        nodes.append(Node(directory / names.component(number), NodeKind.MAP))
        write_map(nodes[-1].path, volume, fit.pixel_size_angstrom)
    write_map(directory / names.VARIANCE, variance, fit.pixel_size_angstrom)
    mask = resample_mask(torch.from_numpy(mask), fit.box).numpy().clip(0, 1)
    write_map(directory / names.MASK, mask, fit.pixel_size_angstrom)
    return [*nodes, Node(directory / names.VARIANCE, NodeKind.MAP), Node(directory / names.MASK, NodeKind.MASK)]
