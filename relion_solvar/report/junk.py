"""What both reports say and show of the rejected particles."""

import base64
import io

import numpy as np

from relion_solvar.results.reasons import UNKNOWN, UNREADABLE
from relion_solvar.results.records import Examples, Fit
from relion_solvar.solver.history import Fault

REASONS = {
    Fault.EMPTY: "without the molecule's outline",
    Fault.NO_DETAIL: "without the molecule's detail",
    Fault.EXTRA_DENSITY: "with other density",
}
MEANINGS = {
    "empty": "Not even the molecule's outline is there: bare ice, or a pick far off centre.",
    "no_detail": "Something of the molecule's size is there, but at no pose that was tried does it show the molecule's "
    "detail: a broken particle, a contaminant or another molecule.",
    "extra_density": "The image holds much density that is not the molecule's, such as a neighbour or an ice crystal.",
    UNREADABLE: "The image could not be read, so it has no latents and is not in the plot.",
    UNKNOWN: "The model was fitted by a release that stored no reasons.",
}
CAPTION = (
    "Above: filtered images, taken evenly from the input. Below: the mean at their poses, on the same grey scale. If "
    "rejected images look like good particles of another kind, take them with select --outliers only and refine them."
)


def sentence(fit: Fit) -> str:
    """How many particles were left out, and why."""
    count, unread = int((fit.outlier & fit.used).sum()), int((~fit.used).sum())
    text = f"The job rejected {count:,} of {len(fit.used):,} particles ({count / len(fit.used):.1%})"
    if count and fit.fault is not None:
        sizes = {reason: int((fit.fault == fault).sum()) for fault, reason in REASONS.items()}
        listed = ", ".join(f"{size:,} {reason}" for reason, size in sizes.items() if size)
        text += f", and left them out of every state and map: {listed}"
    return f"{text}. It also left out {unread:,} whose images could not be read." if unread else f"{text}."


def strips(fit: Fit) -> list[tuple[str, np.ndarray]]:
    """A heading and a picture with grey values in [0, 1] for each kind of example. None if nothing was rejected."""
    if fit.fault is None or not fit.fault.any() or not fit.examples:
        return []
    reach = 2.5 * float(np.concatenate([each.images for each in fit.examples]).astype(float).std()) or 1.0

    def heading(examples: Examples) -> str:
        count = int(((fit.fault == examples.fault) & fit.used).sum())
        return f"{count:,} rejected {REASONS[Fault(examples.fault)]}" if examples.fault else f"{count:,} kept"

    def picture(examples: Examples) -> np.ndarray:
        tiles = np.stack([examples.images, examples.expected]).astype(float)[:, :, ::-1] / (2.5 * reach) + 0.4
        return np.block(list(map(list, np.pad(tiles.clip(0, 1), [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=1))))

    return [(heading(examples), picture(examples)) for examples in fit.examples]


def for_page(fit: Fit) -> list[dict[str, str]]:
    from PIL import Image

    def address(picture: np.ndarray) -> str:
        Image.fromarray((255 * picture).astype(np.uint8)).save(file := io.BytesIO(), "PNG")
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()

    return [{"heading": heading, "picture": address(picture)} for heading, picture in strips(fit)]
