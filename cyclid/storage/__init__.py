"""Models, records and designs as MAT files that MATLAB and Octave open."""

from .save_load import load, save

__all__ = ["load", "save"]
