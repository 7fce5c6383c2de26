"""A lock that dies with its process.

Common lock libraries use `flock`, which forked workers inherit: after a kill, orphaned workers
would hold the journal and block the resume. A record lock stays with the process that took it.
"""

import sys
from typing import BinaryIO


def try_lock(path: str) -> BinaryIO | None:
    """The open lock file, to be closed for release; None if another process holds it."""
    file = open(path, "ab")  # noqa: SIM115 (the caller closes it)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BaseException as error:
        file.close()
        if isinstance(error, BlockingIOError | PermissionError):
            return None
        raise
    return file
