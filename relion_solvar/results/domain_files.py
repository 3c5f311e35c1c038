"""The files of a domain job. Doppio reads this too, so nothing numerical is imported."""

from relion_solvar.results import names
from relion_solvar.results.nodes import NodeKind

BODY = "body.mrc"
SWEEP_MASK = "sweep_mask.mrc"
CHECKPOINT = "checkpoint.npz"
SUBTRACTED = "subtracted/particles.star"
CENTRED_MAP = "subtracted/reference.mrc"
CENTRED_MASK = "subtracted/mask.mrc"

SUBTRACTED_NODES = {SUBTRACTED: NodeKind.PARTICLES, CENTRED_MAP: NodeKind.MAP, CENTRED_MASK: NodeKind.MASK}
NODES = {
    names.DATA: NodeKind.PARTICLES,
    names.CLEANED: NodeKind.PARTICLES,
    names.consensus_half(1): NodeKind.HALF_MAP,
    names.CONSENSUS: NodeKind.MAP,
    BODY: NodeKind.MAP,
    names.MASK: NodeKind.MASK,
    SWEEP_MASK: NodeKind.MASK,
    names.PDF: NodeKind.PDF,
}
RESULTS = (
    *(*NODES, *SUBTRACTED_NODES, "subtracted/box*.mrcs"),
    *(names.consensus_half(2), names.MOTION_STAR, names.MODEL_STAR, names.AXIS_SCRIPT),
    *(names.optimisation_set(particles) for particles in (names.DATA, names.CLEANED)),
)


def stack(box: int) -> str:
    """Of the subtracted images that have this box."""
    return f"subtracted/box{box}.mrcs"
