"""Spectra, shells, filters and resampling."""
