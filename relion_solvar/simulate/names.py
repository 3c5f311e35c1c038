"""The files of a simulated project."""

PARTICLES = "particles.star"  # true poses
PERTURBED = "perturbed.star"  # the same images, with errors in their poses
STACK = "particles.mrcs"
MASK = "mask.mrc"
STATES = "states.npy"  # (K, L, L, L) true maps
TRUTH = "truth.npz"


def focus(number: int) -> str:
    """`number` counts from 1, as do those of optics groups."""
    return f"focus{number}.mrc"


def mtf(group: int) -> str:
    return f"mtf{group}.star"


def other_stack(box: int) -> str:
    """For images whose box is not the first optics group's."""
    return f"particles_box{box}.mrcs"
