"""Listing, deleting and syncing files on a local disk, for `storage.Place`.

fsspec has such methods too, but they take a folder that they cannot read for an empty one, which
could make a result look absent. These raise the error.
"""

import contextlib
import errno
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

ABSENT = (FileNotFoundError, NotADirectoryError)
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def status(path: str) -> os.stat_result | None:
    """`os.stat`, or None if nothing is there or the text cannot be a file name at all."""
    try:
        return os.stat(path)
    except (*ABSENT, ValueError):
        return None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.EINVAL):
            return None
        raise


def names_in(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except ABSENT:
        return []


def walk(folder: str, above: tuple[object, ...] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """Each file below a folder, by relative path. Links are followed, but not in a circle."""
    for name in names_in(folder):
        try:
            found = status(f"{folder}/{name}")
        except OSError as error:
            if error.errno != errno.ELOOP:
                raise
            continue
        if found is None:
            continue
        if not stat.S_ISDIR(found.st_mode):
            yield name, found
        elif (node := (found.st_dev, found.st_ino)) not in above or not found.st_ino:
            for rest, inner in walk(f"{folder}/{name}", (*above, node)):
                yield f"{name}/{rest}", inner


def remove(path: str) -> None:
    """Delete a file or a folder. A file that NFS keeps because it is still open is no error."""

    def raise_if_serious(
        function: object, name: str, raised: tuple[type, BaseException, object]
    ) -> None:
        if getattr(raised[1], "errno", None) not in (errno.ENOENT, errno.EBUSY, errno.ENOTEMPTY):
            raise raised[1]

    with contextlib.suppress(*ABSENT):
        if stat.S_ISDIR(os.lstat(path).st_mode):
            shutil.rmtree(path, onerror=raise_if_serious)
        else:
            os.unlink(path)


def sync(paths: Iterable[str]) -> None:
    """Wait until these files and folders would survive a power cut.

    Several are synced at once, since a file system can then serve all with one journal write.
    """
    if len(paths := list(paths)) == 1:
        _sync(paths[0])
        return
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(_sync, paths))


def _sync(path: str) -> None:
    if os.name == "nt" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # No fsync here.
            raise
    finally:
        os.close(descriptor)
