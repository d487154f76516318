"""Keep other commands out of the folders that a run writes to."""

from __future__ import annotations

import contextlib
import errno
import threading
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from evinv.errors import EvinvWarning, InputError
from evinv.runs.files import writing

if TYPE_CHECKING:
    from filelock import BaseFileLock

LOCK = ".evinv-lock"
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)
_ATTEMPTS = 5


class FolderLocks:
    """The system holds each lock, and frees it when the process ends, however it ends.

    A folder that was made only to be locked goes with its lock, so a refused run leaves nothing.
    """

    def __init__(self) -> None:
        self._held: dict[Path, BaseFileLock] = {}
        self._made: set[Path] = set()
        self._turn = threading.RLock()  # Recordings are opened and finished in different threads.

    def take(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, and results need a folder")
        with self._turn, writing(folder):
            # Another process may remove the file or an empty folder at this very moment.
            if not any(self._try(folder) for _ in range(_ATTEMPTS)):
                raise FileNotFoundError(errno.ENOENT, "the folder cannot be made")

    def _try(self, folder: Path) -> bool:
        from filelock import FileLock, Timeout

        lock = FileLock(folder / LOCK, timeout=0, thread_local=False)
        try:
            self._made |= {path for path in (folder, *folder.parents) if not path.exists()}
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder} is in use by another evinv command; wait for it or stop it, or choose "
                "another folder"
            ) from None
        except FileNotFoundError:
            return False
        except (OSError, NotImplementedError) as error:
            code = getattr(error, "errno", errno.ENOSYS)
            if code in _NO_LOCKS:
                message = f"{folder}: its file system has no locks, so start no second run on it"
                warnings.warn(message, EvinvWarning, stacklevel=2)
            elif code not in _READ_ONLY:  # Complete results may be found in a read-only folder.
                raise
            return True
        if not (folder / LOCK).exists():
            lock.release()
            return False
        self._held[folder] = lock
        return True

    def release(self, folder: Path) -> None:
        with self._turn:
            if (lock := self._held.pop(folder, None)) is not None:
                with contextlib.suppress(OSError):
                    (folder / LOCK).unlink()
                lock.release()

    def __enter__(self) -> FolderLocks:
        return self

    def __exit__(self, *exception: object) -> None:
        for folder in [*self._held]:
            self.release(folder)
        for folder in sorted(self._made, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()
