"""Recordings in the formats that cameras and datasets use. Importing this does not load torch."""

from evinv.io.recording import Recording, Summary, open_recording
from evinv.io.search import find_recordings
from evinv.io.source import Imu, Triggers

__all__ = ["Imu", "Recording", "Summary", "Triggers", "find_recordings", "open_recording"]
