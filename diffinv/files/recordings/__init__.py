"""Recorded grid voltage and frequency, from a table or from COMTRADE."""

from diffinv.files.recordings.recording import files_of, read_recording

__all__ = ["files_of", "read_recording"]
