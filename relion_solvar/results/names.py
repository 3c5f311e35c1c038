"""The name of every file in a job directory. Other programs rely on these."""

DATA = "run_data.star"
CLEANED = "run_data_cleaned.star"
CLASSES = "run_data_states.star"
FOR_SUBTRACTION = "run_data_subtract.star"
MODEL_STAR = "run_model.star"
LATENTS_STAR = "latents.star"
SUBUNITS = "subunits.star"
LATENTS_CSV = "latents.csv"
CONSENSUS = "run_class001.mrc"
VARIANCE = "variance.mrc"
MASK = "mask.mrc"
MOVING_MASK = "moving_mask.mrc"
OPTIONS = "options.yaml"
METHODS = "methods.txt"
PDF = "logfile.pdf"
SCRIPT = "parts.cxc"
PAGE = "report.html"
SUCCESS = "RELION_JOB_EXIT_SUCCESS"

FIT = "model/fit.npz"
HALVES = "model/halves.npz"
STATES = "model/states.npz"
INPUT = "model/input.npz"
CHECKPOINT = "model/checkpoint.npz"

SELECTED = "particles.star"
ORIGIN = "origin.npz"

FIGURES = "figures.pdf"

MOTION_STAR = "motion.star"
AXIS_SCRIPT = "axis.cxc"

TRAJECTORY_STAR = "trajectory.star"
TRAJECTORY_SCRIPT = "trajectory.cxc"
TRAJECTORY_GIF = "trajectory.gif"
FRAMES = "frames/frame[0-9][0-9][0-9].mrc"

# As glob patterns: what a run writes after its model is fitted, and so what the next run removes first.
STATE_FILES = (
    "states/run_state[0-9][0-9][0-9].mrc",
    "states/run_state[0-9][0-9][0-9].star",
    "states/run_state[0-9][0-9][0-9]_optimisation_set.star",
    "states/run_half[12]_state[0-9][0-9][0-9]_unfil.mrc",
)
RESULTS = (
    *(DATA, CLEANED, MODEL_STAR, LATENTS_STAR, LATENTS_CSV, CONSENSUS, VARIANCE, MASK, PDF, PAGE, STATES),
    *(CLASSES, FOR_SUBTRACTION, MOVING_MASK, METHODS, "run_half[12]_class001_unfil.mrc"),
    *("components/component[0-9][0-9][0-9].mrc", "parts/part[0-9][0-9][0-9]_mask.mrc", SCRIPT),
    *(f"run_{kind}optimisation_set.star" for kind in ("", "data_cleaned_", "data_states_")),
    *(SUBUNITS, "subunits/state[0-9][0-9][0-9].mrc"),
    *STATE_FILES,
)


def optimisation_set(particles: str) -> str:
    """The name of the set that goes with a file of tomographic particles. That of run_data.star is RELION's own."""
    return particles.removesuffix(".star").removesuffix("_data") + "_optimisation_set.star"


def consensus_half(half: int) -> str:
    """`half` is 1 or 2."""
    return f"run_half{half}_class001_unfil.mrc"


def component(number: int) -> str:
    """`number` counts from 1, as do those of frames and states."""
    return f"components/component{number:03d}.mrc"


def part_mask(number: int) -> str:
    return f"parts/part{number:03d}_mask.mrc"


def subunit_map(number: int) -> str:
    return f"subunits/state{number:03d}.mrc"


def frame(number: int) -> str:
    return f"frames/frame{number:03d}.mrc"


def state_map(number: int) -> str:
    return f"states/run_state{number:03d}.mrc"


def state_half(number: int, half: int) -> str:
    return f"states/run_half{half}_state{number:03d}_unfil.mrc"


def state_particles(number: int) -> str:
    return f"states/run_state{number:03d}.star"
