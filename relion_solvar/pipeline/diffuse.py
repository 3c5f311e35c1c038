"""Take a belt's components out of the reported ones. Each half keeps them, as it keeps those outside a focus mask."""

from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map
from relion_solvar.fourier.volumes import mixed
from relion_solvar.parts.belt import find_belt
from relion_solvar.parts.shapes import Part
from relion_solvar.parts.volumes import Volumes
from relion_solvar.solver.collective import from_writer, to_array
from relion_solvar.solver.join import Joint, Latents, principal_axes
from relion_solvar.solver.model import Model
from relion_solvar.solver.problem import Problem


@dataclass(frozen=True)
class SetAside:
    """A joint model and the halves, on axes of which the last `count` in the focus change only the `belt`."""

    joint: Joint
    model: Model
    belt: Part | None = None
    count: int = 0

    @property
    def latents(self) -> Latents:
        """On the other axes."""
        whole, rank = self.joint.latents, len(self.joint.components) - self.count
        return Latents(whole.mean[:, :rank], whole.covariance[:, :rank, :rank], whole.contrast)


def set_belt_aside(problem: Problem, joint: Joint, model: Model, mean: Tensor, width_angstrom: float) -> SetAside:
    """The halves of the `model` are on the `joint` axes. `mean` (b, b, b) has positive density.

    Turning the axes changes no map of either half, and leaves the latents' prior as it is.
    """
    rank, device = len(joint.components), mean.device
    maps = resample_map(mean, problem.box), joint.components, problem.mask
    mean_map, components, mask = map(to_array, maps)
    belt = find_belt(Volumes.of(mean_map, components, mask, width_angstrom)) if rank else None
    count = int(from_writer(torch.tensor([belt.count if belt else 0])))
    if not count:
        return SetAside(joint, model)
    turn = (torch.from_numpy(belt.turn).float() if belt else torch.eye(rank)).to(device)
    if count < rank:
        kept = turn[:, : rank - count]
        kept.copy_(kept @ principal_axes(mixed(joint.components, kept)))
    turn, whole, old = from_writer(turn), torch.eye(1 + model.rank, device=device), joint.latents
    whole[1 : 1 + rank, 1 : 1 + rank].copy_(turn)
    joint = Joint(mixed(joint.components, turn), Latents(old.mean @ turn, turn.T @ old.covariance @ turn, old.contrast))
    model = model.with_halves(half.transformed(whole, whole.T) for half in model.halves)
    return SetAside(joint, model, belt.part if belt else None, count)
