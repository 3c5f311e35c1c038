"""What each image shows. It is the part of the truth that no STAR file holds."""

from dataclasses import dataclass, fields

import numpy as np

from relion_solvar.simulate.scenes import Scene
from relion_solvar.simulate.settings import SimulationSettings

GOOD, JUNK, LOST = 0, 1, 2  # the values of `kind`
PER_MICROGRAPH = 80  # consecutive rows

_LEAST_CONTRAST = 0.2
_LOG_SCALE_SD = 0.15  # between micrographs, and again between particles
_LOG_NOISE_POWER_SD = 0.3  # between micrographs, at the lowest frequencies
_BFACTOR_GAMMA = (2, 40)  # shape, and scale in square angstroms


@dataclass(frozen=True)
class Content:
    """Each field is (n,). A row is at most one of blank, foreign, debris, damaged and lost."""

    state: np.ndarray
    contrast: np.ndarray
    bfactor_angstrom2: np.ndarray  # beyond that of the STAR file
    log_noise_power: np.ndarray  # at the lowest frequencies, relative to a typical micrograph
    blank: np.ndarray  # bool: noise alone
    foreign: np.ndarray  # bool: another molecule
    debris: np.ndarray  # bool: bare ice, frost, a carbon edge or a clump
    damaged: np.ndarray  # bool: the molecule, scrambled or denatured
    lost: np.ndarray  # bool: the molecule, with a wrong pose in perturbed.star

    def select(self, rows: np.ndarray) -> "Content":
        return Content(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def kind(self) -> np.ndarray:
        return np.select([self.blank | self.foreign | self.debris | self.damaged, self.lost], [JUNK, LOST], GOOD)


def stream(settings: SimulationSettings, purpose: str) -> np.random.Generator:
    """Random numbers of its own for each flaw, so that adding one changes nothing else."""
    return np.random.default_rng([settings.seed, *purpose.encode()])


def draw_content(settings: SimulationSettings, scene: Scene, rng: np.random.Generator) -> Content:
    count, flaws = settings.particles, settings.active_flaws
    state = _draw_states(scene, count, rng)
    contrast = np.maximum(1 + settings.contrast_sd * rng.standard_normal(count), _LEAST_CONTRAST)
    if "scale" in flaws:
        own = stream(settings, "scale")
        contrast *= np.exp(_LOG_SCALE_SD * (_for_each_micrograph(own, count) + own.standard_normal(count)))
    bfactor = stream(settings, "envelope").gamma(*_BFACTOR_GAMMA, count)
    log_noise_power = _LOG_NOISE_POWER_SD * _for_each_micrograph(stream(settings, "micrograph_noise"), count)

    place = rng.permutation(count)
    outliers, junk, lost = (round(x * count) for x in (settings.outliers, settings.junk_share, settings.lost_share))
    blanks = {"noise": outliers, "molecule": 0, "both": outliers // 2}[settings.outlier_kind]
    damaged = 0 if "damaged" not in flaws else junk // 2 if "junk" in flaws else junk
    role = np.digitize(place, np.cumsum([blanks, outliers - blanks, junk - damaged, damaged, lost]))
    return Content(
        state=state,
        contrast=contrast.astype(np.float32),
        bfactor_angstrom2=bfactor * ("envelope" in flaws),
        log_noise_power=log_noise_power * ("micrograph_noise" in flaws),
        blank=role == 0,
        foreign=role == 1,
        debris=role == 2,
        damaged=role == 3,
        lost=role == 4,
    )


def _draw_states(scene: Scene, count: int, rng: np.random.Generator) -> np.ndarray:
    """(n,) with each state as near to its share as whole numbers allow."""
    if scene.populations is None:
        return rng.permutation(np.resize(rng.permutation(len(scene.coordinates)), count))
    edges = np.cumsum(scene.populations) / np.sum(scene.populations)
    return rng.permutation(np.searchsorted(edges, (np.arange(count) + 0.5) / count))


def _for_each_micrograph(rng: np.random.Generator, count: int) -> np.ndarray:
    """(n,) unit normal numbers, which the rows of one micrograph share."""
    return rng.standard_normal(count // PER_MICROGRAPH + 1)[np.arange(count) // PER_MICROGRAPH]
