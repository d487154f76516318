"""An earlier home of a name that now lives in :mod:`evinv.video`."""

from evinv.video.frame import Frame

__all__ = ["Frame"]
