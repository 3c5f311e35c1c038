"""The names of the files that only follow-up jobs write. Other programs rely on these."""

SELECTED = "particles.star"
ORIGIN = "origin.npz"

TRAJECTORY_STAR = "trajectory.star"
TRAJECTORY_SCRIPT = "trajectory.cxc"
TRAJECTORY_GIF = "trajectory.gif"
FRAMES = "frames/frame[0-9][0-9][0-9].mrc"


def frame(number: int) -> str:
    """`number` counts from 1."""
    return f"frames/frame{number:03d}.mrc"
