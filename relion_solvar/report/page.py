"""report.html: one file that needs no network and no server. web/page.js tells how its scripts fit together."""

import base64
import json
import zlib
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from relion_solvar.conditions.shapes import SIGNIFICANCE
from relion_solvar.io.atomic import write_text
from relion_solvar.latents.paths import along_curve
from relion_solvar.report import junk, pictures, selection
from relion_solvar.report.condition_text import condition_sentences, profile_sentences
from relion_solvar.report.part_text import description
from relion_solvar.report.plots import density_on
from relion_solvar.report.state_text import state_table
from relion_solvar.report.summary import Summary, component_table, follow_up, next_steps, select_state, verdict
from relion_solvar.results import names
from relion_solvar.results.reasons import KEPT, NUMBERS, reasons

MOST_POINTS = 30_000
MOST_VALUES = 1_000_000
PATH_POINTS = 61
DENSITY_LATENTS = 4  # whose pairs have a density. The first two have the PDF's, which is finer
LIBRARIES = {"echarts": ("NOTICE", "LICENSE-d3"), "three": ("LICENSE",), "fflate": ("LICENSE",)}  # with their notices
SCRIPTS = (
    *("page", "text", "model", "surface", "solid", "flat", "viewer", "points", "colours", "lasso", "density"),
    *("scatter", "pointer", "charts", "findings", "gallery", "start"),
)


def write_page(path: Path, summary: Summary) -> None:
    """Write the page, whole or not at all."""

    def read(*names: str) -> str:
        return "\n".join(files("relion_solvar.report").joinpath(name).read_text(encoding="utf-8") for name in names)

    # Users' text reaches the page only as JSON, and with no "<" it cannot end the script element that holds it.
    data = json.dumps(_contents(summary), allow_nan=False, default=lambda each: each.tolist()).replace("<", "\\u003c")
    libraries = "\n".join(
        f"/*\n{read(*(f'assets/{name}/{each}' for each in notices))}*/\n{read(f'assets/{name}/{name}.min.js')};"
        for name, notices in LIBRARIES.items()
    )
    parts = {"style": read("web/page.css"), "script": read(*(f"web/{name}.js" for name in SCRIPTS))}
    write_text(path, Template(read("web/page.html")).substitute(parts, data=data, libraries=libraries))


def _contents(summary: Summary) -> dict[str, Any]:
    fit, states = summary.fit, summary.states
    scene, why, counts = summary.scene, reasons(fit), states.subunits and states.subunits.counts
    meanings = [(word, text) for word, text in junk.MEANINGS.items() if word in why]
    densities = [vars(summary.density)] if fit.rank else []
    densities += [vars(density_on(fit, DENSITY_LATENTS))] if fit.rank > 2 else []
    command = follow_up(summary, "select", "lasso_%NAME%", "--selection %NAME%.json")
    return {
        "job": summary.job_directory,
        "verdict": verdict(summary) + [f"Warning: {text}" for text in summary.warnings],
        "steps": [vars(step) for step in next_steps(summary)],
        "components": {"table": component_table(fit), "supported": fit.supported},
        "states": {
            "table": state_table(states, summary.sizes),
            "centres": states.centres,
            "patterns": states.subunits and states.subunits.patterns and states.subunits.patterns.names,
            "commands": [select_state(summary, index + 1) for index in range(len(states.centres))],
        },
        "parts": [
            {"text": f"Part {number}{description(each)}.", "mask": names.part_mask(number)}
            for number, each in enumerate(states.parts, 1)
        ],
        "couplings": [vars(each) | {"shown": bool(each.is_shown)} for each in states.couplings],
        "subunits": counts and {name: vars(counts)[name] for name in ("population", "population_error", "independent")},
        "conditions": states.conditions
        and asdict(states.conditions)
        | {"text": condition_sentences(states.conditions)[0], "significance": SIGNIFICANCE},
        "profile": states.profile and asdict(states.profile) | {"text": profile_sentences(states.profile)[0]},
        "paths": [
            vars(each) | {"path": along_curve(each.path, False, None, PATH_POINTS, np.sqrt(fit.eigenvalues))}
            for each in states.continua
            if each.path is not None
        ],
        "densities": densities,
        "fsc": {
            "width": fit.box * fit.pixel_size_angstrom,
            "consensus": _rounded(states.consensus_fsc),
            "moving": _rounded(states.moving_fsc),
            "whole": _rounded(states.fsc),
            "components": _rounded(fit.component_fsc),
        },
        "rejected": {
            "reasons": [[word, int((why == word).sum()), text, NUMBERS[word]] for word, text in meanings],
            "caption": junk.CAPTION,
            "strips": junk.for_page(fit),
        },
        "colours": {
            "palette": [
                *map(pictures.colour, range(max(len(states.centres), len(summary.particles.groups), fit.rank, 30)))
            ],
            **{"neutral": pictures.NEUTRAL, "gain": pictures.GAIN, "loss": pictures.LOSS},
        },
        "selection": {"format": selection.FORMAT, "version": selection.VERSION, "command": command.rsplit("%NAME%", 2)},
        "points": _points(summary, why),
        "scene": vars(scene)
        | {
            "maps": [_quantised(scene.maps[0], "<i2"), *(_quantised(each, "i1") for each in scene.maps[1:])],
            "parts": None if scene.parts is None else _pack(scene.parts, "i1"),
        },
    }


def _points(summary: Summary, why: np.ndarray) -> dict[str, Any]:
    """A sample of the particles, in random order. Only the display is thinned: a lasso is applied to all of them."""
    fit, particles = summary.fit, summary.particles
    axes = selection.plot_axes(fit, summary.states)
    used = np.flatnonzero(fit.used)
    rows = np.random.default_rng(0).permutation(used)[: min(MOST_POINTS, MOST_VALUES // len(axes))]
    texts = [each[rows] for each in (summary.image_names, summary.micrograph_names) if each is not None]
    tilt = np.degrees(np.arccos(np.cos(np.radians(fit.euler_degrees[rows, 1]))))
    words = [KEPT, *junk.MEANINGS]
    return {
        "total": len(used),
        "variances": np.einsum("nii->ni", fit.latent_covariance)[rows].mean(axis=0),
        "names": _zipped(json.dumps(["\n".join(map(str, each)) for each in zip(*texts, strict=True)]).encode()),
        "state": _pack(summary.states.labels[rows]),
        "reason": {"names": words, "values": _pack(np.array([words.index(word) for word in why[rows]]))},
        "axes": [
            {"name": name, "label": axis.label, "checksum": axis.checksum, "values": _pack(axis.values[rows])}
            for name, axis in axes.items()
        ],
        "properties": [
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


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(float)).round(4)


def _quantised(volume: np.ndarray, kind: str) -> dict[str, Any]:
    scale = float(np.abs(volume).max()) / np.iinfo(kind).max or 1.0
    return _pack(np.round(volume / scale), kind) | {"scale": scale}


def _pack(values: np.ndarray, kind: str = "<f4") -> dict[str, Any]:
    return {"kind": kind, "bytes": _zipped(np.ascontiguousarray(values, kind).tobytes())}


def _zipped(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()
