"""The files of a simulated project."""

PARTICLES = "particles.star"  # true poses
PERTURBED = "perturbed.star"  # the same images, with errors in their poses
STACK = "particles.mrcs"
MASK = "mask.mrc"
STATES = "states.npy"  # (K, L, L, L) true maps
TRUTH = "truth.npz"

# With tilts, these take the place of the stack.
TRUE_SET = "optimisation_set.star"
PERTURBED_SET = "perturbed_optimisation_set.star"
TOMOGRAMS = "tomograms.star"
_SERIES_TABLES, _TILT_STACKS = "tilt_series", "Subtomograms"
TOMOGRAPHY = (TRUE_SET, PERTURBED_SET, TOMOGRAMS, _SERIES_TABLES, _TILT_STACKS)


def focus(number: int) -> str:
    """`number` counts from 1, as do those of optics groups."""
    return f"focus{number}.mrc"


def mtf(group: int) -> str:
    return f"mtf{group}.star"


def series(number: int) -> str:
    return f"TS_{number:03d}"


def series_table(number: int) -> str:
    return f"{_SERIES_TABLES}/{series(number)}.star"


def tilt_stack(series_number: int, particle_number: int) -> str:
    return f"{_TILT_STACKS}/{series(series_number)}/{particle_number}_stack2d.mrcs"


def other_stack(box: int) -> str:
    """For images whose box is not the first optics group's."""
    return f"particles_box{box}.mrcs"
