"""What a run tells of itself as it goes."""

from __future__ import annotations

from collections.abc import Sequence


class Progress:
    """Hears how a run is going. These methods do nothing: override those of interest."""

    def found(self, recordings: int) -> None:
        """This process will work on so many recordings."""

    def indexed(self, events: int) -> None:
        """So many more events were passed over. It is called from the reading thread."""

    def started(self, name: str, frames: int, notes: Sequence[str]) -> None:
        """So many frames of a recording are to be computed. Others may be under way."""

    def advanced(self) -> None:
        """One more frame is on disk."""

    def finished(self, name: str, failure: str | None) -> None:
        """A recording is done, or has failed with this message."""
