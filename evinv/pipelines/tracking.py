"""An earlier home of names that now live in :mod:`evinv.video`."""

from evinv.video.tracker import Step, Tracker

__all__ = ["Step", "Tracker"]
