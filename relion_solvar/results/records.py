"""What a finished job stores for reports, follow-up jobs and the Python interface.

n: rows of the input. r: rank. b: working box. K: states. Shell s lies at s / (box * pixel size) in 1/A.
Latents are in standard deviations: the map at latent z is `mean + sum(z[j] * components[j])`.
"""

from dataclasses import dataclass, field

import numpy as np

from relion_solvar.conditions.shapes import Conditions, Profile
from relion_solvar.latents.shapes import Continuum, Finding
from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.solver.history import Candidate, DetectionLimit, PassSummary, PoseTest
from relion_solvar.subunits.shapes import Copies, Subunits

UNRESOLVED_ANGSTROM = 999.0  # RELION's resolution of nothing


@dataclass(frozen=True)
class Examples:
    """A few of the particles that were kept, or that were rejected for one reason."""

    fault: int  # a solver.history.Fault
    images: np.ndarray  # (m, s, s) [y, x] filtered, with density positive
    expected: np.ndarray  # (m, s, s) the mean at their poses


@dataclass(frozen=True)
class Fit:
    """The joined model, each particle's place in it, and the evidence for it."""

    box: int  # of the input and of every written map
    pixel_size_angstrom: float
    symmetry: str
    sign: int  # -1 where the images' contrast is inverted

    mean: np.ndarray  # (b, b, b) [z, y, x], density as in the written maps
    components: np.ndarray  # (r, b, b, b) orthogonal, largest variance first
    mask: np.ndarray  # (b, b, b) where the components may be non-zero
    eigenvalues: np.ndarray  # (r,) squared norm of each component at the input's box
    component_fsc: np.ndarray  # (r, b // 2) between the halves
    component_resolution_angstrom: np.ndarray  # (r,) at FSC 0.143
    agreement: np.ndarray  # (r,) correlation between the halves' versions of each component
    evidence: np.ndarray  # (r,) standard errors by which each raises the other half's likelihood
    supported: np.ndarray  # (r,) bool: passed the tests of rank. Only --rank can keep one that did not
    noise_eigenvalues: np.ndarray  # (r,) the part of each eigenvalue on which the halves disagree
    dropped: tuple[Candidate, ...]
    noise_spectra: np.ndarray  # (optics groups, shells) noise variance per pixel, as if white
    history: tuple[PassSummary, ...]

    used: np.ndarray  # (n,) bool: False for unreadable images, whose latents are 0
    latents: np.ndarray  # (n, r) posterior means
    latent_covariance: np.ndarray  # (n, r, r) posterior covariances, under a unit normal prior
    contrast: np.ndarray  # (n,)
    euler_degrees: np.ndarray  # (n, 3) refined
    origin_angstrom: np.ndarray  # (n, 2) refined; in tomography (n, 3), as are the other origins and shifts
    angle_change_degrees: np.ndarray  # (n,) from the input
    shift_change_angstrom: np.ndarray  # (n,) from the input
    outlier_score: np.ndarray  # (n,) logarithm of the odds of junk; in format 1, robust standard deviations
    outlier: np.ndarray  # (n,) bool: rejected. True also where not `used`
    fault: np.ndarray | None = None  # (n,) the solver.history.Fault of each row. Format 1 has none
    relocated: np.ndarray | None = None  # (n,) bool: the search found the row a new pose
    examples: tuple[Examples, ...] = ()
    detection_limit: DetectionLimit | None = None  # where no component is supported
    diffuse: Part | None = None  # a belt whose components were modelled, but are not among those above
    diffuse_rank: int = 0  # their number
    pose_test: PoseTest | None = None  # where poses were refined
    misfit: int = 0  # a solver.history.Misfit. With one, no component is supported
    copies: Copies | None = None  # where a symmetric molecule varies

    @property
    def rank(self) -> int:
        return len(self.components)


@dataclass(frozen=True)
class States:
    """The states, and the quality of their maps."""

    centres: np.ndarray  # (K, r) latent points
    labels: np.ndarray  # (n,) each row's state, from 0
    distinct: bool  # separate classes, as opposed to samples of a continuum
    umap: np.ndarray  # (n, 2)
    fsc: np.ndarray  # (K, box // 2) between each state's half-maps, masked and corrected for the mask
    resolution_angstrom: np.ndarray  # (K,) at FSC 0.143
    consensus_fsc: np.ndarray  # (box // 2,)
    consensus_resolution_angstrom: float

    # These are empty in jobs of release 0.1.0.
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # (K,) from 0; gaps separate classes
    continua: tuple[Continuum, ...] = ()
    population: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (K,) of the rows that are not rejected
    population_error: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (K,) one standard error
    moving_fsc: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (K, box // 2) see maps/moving.py
    moving_resolution_angstrom: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (K,) at FSC 0.143
    finding: Finding | None = None  # the verdict. Jobs of release 0.2.0 and before have none
    parts: tuple[Part, ...] = ()  # nor these. Part k, from 1, has the mask `names.part_mask(k)`
    couplings: tuple[Coupling, ...] = ()
    subunits: Subunits | None = None  # where the Fit has `copies`
    conditions: Conditions | None = None  # where there are a few optics groups
    profile: Profile | None = None  # where the particles lie along one motion


@dataclass(frozen=True)
class HalfRecord:
    """One half's own model, of its m views: each usable particle, once for each symmetry copy.

    They stand in the `viewing_order` of the input's poses, which `row` and `copy` spell out from format 3 on.
    q is r, plus those of a diffuse part and those outside a focus mask. The first r axes are those of the Fit.
    """

    components: np.ndarray  # (q, c, c, c) in the solver's units, on a box c <= b
    shift_box_widths: np.ndarray  # (m, 2) from the input's pose
    turn_radians: np.ndarray  # (m, 3) from the input's pose, about the map's axes
    contrast: np.ndarray  # (m,)
    latents: np.ndarray  # (m, q)
    latent_covariance: np.ndarray  # (m, q, q)
    row: np.ndarray | None = None  # (m,) of the input
    copy: np.ndarray | None = None  # (m,) the number of the symmetry operator


@dataclass(frozen=True)
class Halves:
    """All that is needed, beside the images, to make half-maps of any state."""

    fingerprint: str  # of the input and the options that were fitted
    input_directory: str  # of the input STAR file, as it was given
    stack_checksums: np.ndarray  # (stacks,) see io/particles/stacks.py
    input_euler_degrees: np.ndarray  # (n, 3)
    input_origin_angstrom: np.ndarray  # (n, 2)
    deviations: np.ndarray  # (optics groups,) by which images are divided
    noise: np.ndarray  # (optics groups, shells) of the divided images
    band: int  # last shell of the components
    mask: np.ndarray  # (b, b, b) of the whole molecule
    halves: tuple[HalfRecord, HalfRecord]
    warnings: tuple[str, ...]  # given while fitting
    cautions: tuple[str, ...] = ()  # those of them that bear on the verdict
    max_dose: float | None = None  # this and the next chose the tilts of tomographic particles
    max_tilts: int | None = None
