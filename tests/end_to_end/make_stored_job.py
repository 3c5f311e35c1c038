"""Writes stored_jobs/vN for the present format: `python tests/end_to_end/make_stored_job.py`.

Run it when FORMAT_VERSION rises. The folders of released versions stay as they are.
"""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import mrcfile
import numpy as np
from whole_jobs import fit, run

from relion_solvar.pipeline import checkpoint
from relion_solvar.results import names, stored
from relion_solvar.simulate import simulate

STORED_JOBS = Path(__file__).with_name("stored_jobs")
OPTIONS = {"in_parts": "particles.star", "rank": 1, "states": 2}
STACK = "particles.mrcs"
FINISHED = (names.DATA, names.LATENTS_STAR, names.OPTIONS, names.FIT, names.HALVES, names.STATES)


def date_stack(project: Path) -> None:
    """A stack's time is part of the fingerprint, and git does not keep it."""
    os.utime(project / STACK, (1e9, 1e9))


def interrupt(project: Path) -> None:
    """Leave a job that has a checkpoint from before the search for components."""
    path = project / "interrupted" / names.CHECKPOINT

    def poll() -> None:
        if path.exists() and len(stored.load(path, checkpoint.Checkpoint).history) == 6:
            raise InterruptedError

    checkpoint._WORK_PER_SAVE = 0
    with suppress(InterruptedError):
        fit(project, "interrupted", poll, **OPTIONS)


def main() -> None:
    target = STORED_JOBS / f"v{stored.FORMAT_VERSION}"
    with tempfile.TemporaryDirectory() as temporary:
        project = simulate(temporary, particles=120, box=12, snr=30)
        images = mrcfile.read(project / STACK).astype(np.float16)
        with mrcfile.new(project / STACK, images, overwrite=True) as stack:
            stack.header.label[0] = b"relion_solvar simulate"
        date_stack(project)
        run(project, "finished", **OPTIONS)
        interrupt(project)
        shutil.rmtree(target, ignore_errors=True)
        kept = [f"finished/{name}" for name in (*FINISHED, "RELION_JOB_EXIT_SUCCESS")]
        for name in ("particles.star", STACK, f"interrupted/{names.CHECKPOINT}", *kept):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(project / name, target / name)


if __name__ == "__main__":
    main()
