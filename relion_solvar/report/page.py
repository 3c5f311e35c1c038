"""report.html: one file that needs no network, no server and no WebGL."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from relion_solvar.io.atomic import write_text
from relion_solvar.latents.likelihood import sample_rows
from relion_solvar.report import junk, pictures, selection
from relion_solvar.report.state_text import state_table
from relion_solvar.report.summary import Summary, component_table, follow_up, next_steps, select_state, verdict

MOST_POINTS = 30_000
MOST_VALUES = 1_500_000
SELECTION_FILE = "selection.json"


def write_page(path: Path, summary: Summary) -> None:
    """Write the page, whole or not at all."""

    def read(name: str) -> str:
        return files("relion_solvar.report").joinpath(name).read_text(encoding="utf-8")

    # Users' text reaches the page only as JSON, and with no "<" it cannot end the script element that holds it.
    data = json.dumps(_contents(summary), allow_nan=False).replace("<", "\\u003c")
    licences = "\n".join(read(f"assets/echarts/{name}") for name in ("NOTICE", "LICENSE-d3"))
    parts = {"style": read("page.css"), "library": f"/*\n{licences}*/\n{read('assets/echarts/echarts.min.js')}"}
    script = "\n".join(read(name) for name in ("page.js", "scatter.js", "maps.js"))
    write_text(path, Template(read("page.html")).substitute(parts, data=data, script=script))


def _contents(summary: Summary) -> dict[str, Any]:
    fit, states = summary.fit, summary.states
    table = state_table(states, summary.sizes)
    return {
        "job": summary.job_directory,
        "verdict": verdict(summary) + [f"Warning: {text}" for text in summary.warnings],
        "components": component_table(fit),
        "steps": [vars(step) for step in next_steps(summary)],
        "rejected": {"caption": junk.CAPTION, "strips": junk.for_page(fit)},
        "palette": pictures.PALETTE,
        "points": _points(summary),
        "selection": {
            "format": selection.FORMAT,
            "version": selection.VERSION,
            "file": SELECTION_FILE,
            "command": follow_up(summary, "select", "lasso", f"--selection {SELECTION_FILE}"),
        },
        "maps": {
            "box": len(fit.mean),
            "width": f"{fit.box * fit.pixel_size_angstrom:.0f} A",
            "views": pictures.VIEWS,
            "gain": pictures.GAIN.tolist(),
            "loss": pictures.LOSS.tolist(),
            "mean": _pack(pictures.projections(fit.mean)),
            "components": [_pack(pictures.projections(component)) for component in fit.components],
        },
        "stateTable": table,
        "states": [
            {
                "centre": centre.tolist(),
                "caption": f"{share}, {size} particles\nWhat differs: {moving}\nWhole map: {whole}",
                "command": select_state(summary, number),
            }
            for number, (centre, (_, _, share, size, moving, whole)) in enumerate(
                zip(states.centres, table[1:], strict=True), 1
            )
        ],
    }


def _points(summary: Summary) -> dict[str, Any]:
    """A sample of the particles. Only the display is thinned: a lasso is applied to all of them."""
    fit, particles = summary.fit, summary.particles
    axes = selection.plot_axes(fit, summary.states)
    used = np.flatnonzero(fit.used)
    rows = used[sample_rows(len(used), min(MOST_POINTS, MOST_VALUES // len(axes)), seed=0)]
    micrographs = summary.micrograph_names
    tilt = np.degrees(np.arccos(np.cos(np.radians(fit.euler_degrees[rows, 1]))))
    state_names = [f"State {number + 1}" for number in range(len(summary.sizes))]
    state = np.where(fit.outlier, len(state_names), summary.states.labels)[rows]
    return {
        "total": len(used),
        "images": [str(name) for name in summary.image_names[rows]],
        "micrographs": None if micrographs is None else [str(name) for name in micrographs[rows]],
        "axes": [
            {"name": name, "label": axis.label, "checksum": axis.checksum, "values": _pack(axis.values[rows])}
            for name, axis in axes.items()
        ],
        "colourings": [
            {"label": "State", "names": state_names, "values": _pack(state), "rest": bool(fit.outlier[rows].any())},
            {"label": "Outlier", "names": ["Kept", "Rejected"], "values": _pack(fit.outlier[rows])},
            {
                "label": "Optics group",
                "names": [group.name for group in particles.groups],
                "values": _pack(particles.group[rows]),
            },
            {"label": "Defocus (µm)", "values": _pack(particles.defocus_angstrom[rows].mean(axis=1) / 1e4)},
            {"label": "Tilt (degrees)", "values": _pack(tilt)},
            {"label": "Rot (degrees)", "values": _pack((fit.euler_degrees[rows, 0] + 180) % 360 - 180)},
        ],
    }


def _pack(values: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()
