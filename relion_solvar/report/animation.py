"""A series of maps as a GIF, or as a script that plays them."""

from pathlib import Path

import numpy as np

from relion_solvar.io.atomic import atomic_path
from relion_solvar.report.pictures import CONTOUR, VIEWS, projections, tint, to_unit

TILE_PIXELS = 256
FRAME_MILLISECONDS = 100


def write_gif(path: Path, mean: np.ndarray, components: np.ndarray, latents: np.ndarray, is_loop: bool = False) -> None:
    """Play the maps at `latents` (frames, r): three projections, and below them the change from `mean`.

    A loop plays round and round, and any other path back and forth. `mean` is (b, b, b), `components` (r, b, b, b).
    """
    from PIL import Image, ImageDraw

    base = np.hstack(list(projections(mean)))
    changes = np.concatenate(list(np.tensordot(latents, projections(components), 1).swapaxes(0, 1)), axis=2)
    frames = []
    for number, (view, change) in enumerate(zip(to_unit(base + changes), to_unit(changes), strict=True), 1):
        colours = np.vstack([view.clip(0, 1)[..., None].repeat(3, axis=2), tint(change, to_unit(base))])
        image = Image.fromarray((255 * colours).astype(np.uint8))
        image = image.resize((3 * TILE_PIXELS, 2 * TILE_PIXELS), Image.Resampling.BICUBIC)
        pen = ImageDraw.Draw(image)
        for column, name in enumerate(VIEWS):
            pen.text((column * TILE_PIXELS + 6, 4), name, fill="white")
        pen.text((6, TILE_PIXELS + 4), f"Frame {number} of {len(latents)}. Red: above the mean. Blue: below.", "black")
        frames.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    with atomic_path(path) as partial:
        following = frames[1:] + ([] if is_loop else frames[-2:0:-1])
        frames[0].save(partial, "GIF", save_all=True, append_images=following, duration=FRAME_MILLISECONDS, loop=0)


def series_script(frames: list[str], volume: np.ndarray, is_loop: bool) -> str:
    """For ChimeraX, at a contour that suits the `volume`.

    It finds the maps from the script's own directory, so the script holds no name that a user chose.
    """
    level = CONTOUR * float(np.quantile(volume, 0.999))
    lines = [
        "# Open this file in a new ChimeraX session. To stop the movie: vseries stop #1",
        f"open {' '.join(frames)} vseries true",
        f"volume #1 style surface level {level:.6g} color #8fb3d9",
        "view",
        f"vseries play #1 direction {'forward' if is_loop else 'oscillate'} loop true maxFrameRate 10",
    ]
    return "\n".join(lines) + "\n"
