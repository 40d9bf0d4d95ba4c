"""Recorded grid voltage and frequency, from a table or from COMTRADE."""

from diffinv.files.recordings.comtrade import files_of
from diffinv.files.recordings.recording import Recording, read_recording, understand

__all__ = ["Recording", "files_of", "read_recording", "understand"]
