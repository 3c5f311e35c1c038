"""The files of a domain job. Doppio reads this too, so nothing numerical is imported."""

from relion_solvar.results import names
from relion_solvar.results.nodes import NodeKind

BODY = "body.mrc"
SWEEP_MASK = "sweep_mask.mrc"
CHECKPOINT = "checkpoint.npz"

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
    *NODES,
    *(names.consensus_half(2), names.MOTION_STAR, names.MODEL_STAR, names.AXIS_SCRIPT),
    *(names.optimisation_set(particles) for particles in (names.DATA, names.CLEANED)),
)
