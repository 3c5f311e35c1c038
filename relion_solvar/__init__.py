"""Principal components of a molecule's variability, as a RELION External job."""

__version__ = "0.1.0"
