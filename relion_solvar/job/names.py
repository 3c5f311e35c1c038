"""The name of every file in a job directory. Other programs rely on these."""

DATA = "run_data.star"
CLEANED = "run_data_cleaned.star"
MODEL_STAR = "run_model.star"
LATENTS_STAR = "latents.star"
LATENTS_CSV = "latents.csv"
CONSENSUS = "run_class001.mrc"
VARIANCE = "variance.mrc"
MASK = "mask.mrc"
OPTIONS = "options.yaml"
PDF = "logfile.pdf"
PAGE = "report.html"

FIT = "model/fit.npz"
HALVES = "model/halves.npz"
STATES = "model/states.npz"
CHECKPOINT = "model/checkpoint.npz"


def consensus_half(half: int) -> str:
    """`half` is 1 or 2."""
    return f"run_half{half}_class001_unfil.mrc"


def component(number: int) -> str:
    """`number` counts from 1, as do those of states."""
    return f"components/component{number:03d}.mrc"


def state_map(number: int) -> str:
    return f"states/run_state{number:03d}.mrc"


def state_half(number: int, half: int) -> str:
    return f"states/run_half{half}_state{number:03d}_unfil.mrc"


def state_particles(number: int) -> str:
    return f"states/run_state{number:03d}.star"
