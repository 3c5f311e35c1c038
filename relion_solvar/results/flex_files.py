"""The files of a flex job. Doppio reads this too, so nothing numerical is imported."""

from relion_solvar.results import names
from relion_solvar.results.nodes import NodeKind

RESOLUTION_AFTER = "local_resolution.mrc"
RESOLUTION_BEFORE = "local_resolution_before.mrc"
TRAVEL = "travel.mrc"
KEPT = "consensus_kept.mrc"
MOVIE_SCRIPT = "movie.cxc"
MOVIE_GIF = "movie.gif"

NODES = {
    names.consensus_half(1): NodeKind.HALF_MAP,
    names.CONSENSUS: NodeKind.MAP,
    names.MASK: NodeKind.MASK,
    names.PDF: NodeKind.PDF,
}
RESULTS = (
    *(*NODES, names.consensus_half(2), names.MODEL_STAR),
    *(RESOLUTION_AFTER, RESOLUTION_BEFORE, TRAVEL, KEPT, MOVIE_SCRIPT, MOVIE_GIF, names.FRAMES),
)
