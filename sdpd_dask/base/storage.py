"""`Place`: a file or a folder, on a local disk or behind a URL, and what can be done with it.

Inputs, outputs and scratch files are all reached through it. It offers only operations that object
stores have too, so the same code serves a disk and S3. `reading` and `writing` turn the failures of
storage into errors with a remedy.

A failed request is always raised, and never taken to mean that a file is absent. fsspec's `exists`,
`isfile` and `isdir` turn any error into False, so they are not used.
"""

import contextlib
import datetime
import errno
import functools
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import fsspec
import numpy as np
import zarr.storage
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store

from sdpd_dask.base import disk
from sdpd_dask.base.errors import (
    InputError,
    InputOutage,
    ResourceError,
    SdpdError,
    installing,
    redact,
)
from sdpd_dask.base.storage_options import options_for, refuse_misplaced_login
from sdpd_dask.base.store_files import StoreFileSystem


class Stamp(NamedTuple):
    """A file's size, and a token that changes when it is rewritten."""

    size: int
    version: str

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> "Stamp":
        keys = ("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "created")
        return cls(info["size"] or 0, next((str(info[k]) for k in keys if info.get(k)), ""))


@dataclass(frozen=True)
class Place:
    """An absolute path in a file system: a file, or a folder. It pickles, so tasks can hold it."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str

    @classmethod
    def of(cls, target: Any, storage_options: Mapping[str, Any] | None = None) -> "Place":
        """Resolve a path, URL or Zarr store."""
        if isinstance(target, Place):
            return target
        if isinstance(target, zarr.storage.LocalStore):
            return cls.of(target.root)
        if isinstance(target, zarr.storage.FsspecStore) and target.fs.protocol != "abstract":
            fs = getattr(target.fs, "sync_fs", target.fs)
            options = {**fs.storage_options, "asynchronous": False}
            return cls(type(fs)(*fs.storage_args, **options), target.path)
        if isinstance(target, fsspec.FSMap):
            return cls(target.fs, target.root)
        if isinstance(target, Store):
            return cls(StoreFileSystem(target), "store")
        if not isinstance(target, str | os.PathLike) or not os.fspath(target):
            raise InputError(f"expected a path, URL or Zarr store, not {target!r:.60}")
        url = os.fspath(target)
        if "://" not in url or url.startswith(("file://", "local://")):
            path = url.removeprefix("file://").removeprefix("local://")
            return cls(LocalFileSystem(), os.path.realpath(os.path.expanduser(path)))
        refuse_misplaced_login(url)
        try:
            fs, path = fsspec.url_to_fs(url, **options_for(url, storage_options or {}))
        except (ImportError, ValueError, TypeError) as error:
            lacks_extra = isinstance(error, ImportError) and url.startswith(("s3", "http"))
            reason = installing("s3") if lacks_extra else error
            raise InputError(f"cannot use {url}: {reason}") from None
        return cls(fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    @property
    def name(self) -> str:
        return redact(str(self)).rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_on_web(self) -> bool:
        """Whether it is on a web server, which takes no writes and may not list its folders."""
        return self.path.startswith(("http://", "https://"))

    @property
    def is_private(self) -> bool:
        """Whether only this process can reach it."""
        return isinstance(self.fs, StoreFileSystem) or self.fs.protocol == "memory"

    def holds(self, other: "Place") -> bool:
        """Whether `other` is this place or lies inside it."""
        if isinstance(self.fs, StoreFileSystem):
            return getattr(other.fs, "store", None) is self.fs.store
        return f"{other}/".startswith(f"{str(self).rstrip('/')}/")

    def _kind(self) -> str | None:
        """The word "file" or "directory", or None if nothing is there."""
        if self.is_local:
            found = disk.status(self.path)
            return found and {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}.get(
                stat.S_IFMT(found.st_mode), "other"
            )
        try:
            return self._info()["type"]
        except disk.ABSENT:
            return None

    def _info(self) -> dict[str, Any]:
        self.fs.invalidate_cache()
        try:
            return self.fs.info(self.path)
        except FileNotFoundError as error:
            # For a web server, fsspec gives this error whatever went wrong.
            if self.is_on_web and (cause := error.__cause__) and not _means_absent(cause):
                raise OSError(errno.EIO, str(cause) or type(cause).__name__) from cause
            raise

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def stamp(self) -> Stamp:
        return Stamp.of(self._info())

    def written_at(self) -> float | None:
        """When the file was written, in seconds on the storage's own clock, if it tells."""
        info = self._info()
        for key in ("mtime", "LastModified", "last_modified"):
            if isinstance(when := info.get(key), int | float | datetime.datetime):
                return when.timestamp() if isinstance(when, datetime.datetime) else when
        return None

    def children(self) -> list[str]:
        """The names directly inside this folder; none if it is absent."""
        if self.is_local:
            return disk.names_in(self.path)
        self.fs.invalidate_cache()
        try:
            paths = {path.rstrip("/") for path in self.fs.ls(self.path, detail=False)}
        except FileNotFoundError:
            return []
        return sorted(path.rsplit("/", 1)[-1] for path in paths if path != self.path)

    def files(self) -> dict[str, Stamp]:
        """Every file below this folder, by relative path."""
        if self.is_local:
            found = sorted(disk.walk(self.path))
            return {name: Stamp(one.st_size, str(one.st_mtime)) for name, one in found}
        return {key: Stamp.of(info) for key, info in self._keys().items() if _is_file_key(key)}

    def _keys(self) -> dict[str, dict[str, Any]]:
        """What an object store has below this folder, with any markers of folders."""

        def unless_absent(error: OSError) -> None:
            if not _means_absent(error):
                raise error

        self.fs.invalidate_cache()
        walks = not self.fs.async_impl and type(self.fs).find is fsspec.AbstractFileSystem.find
        found = self.fs.find(self.path, detail=True, **{"on_error": unless_absent} if walks else {})
        return {
            path[len(self.path) + 1 :]: found[path]
            for path in sorted(found)
            if path.startswith(f"{self.path}/")
        }

    def matches(self) -> list["Place"]:
        """The places that match this path as a glob pattern; none if it is not a pattern.

        Leading folders that exist are taken literally. So a [ or * in the name of the working
        folder, of a job file's folder or of a link's target is not part of the pattern.
        """
        folder = self.path.rpartition("/")[0]
        while glob.has_magic(folder) and Place(self.fs, folder)._kind() != "directory":
            folder = folder.rpartition("/")[0]
        if not glob.has_magic(rest := self.path[len(folder) :]):
            return []
        paths = sorted(self.fs.glob(glob.escape(folder) + rest))
        return [Place.of(path) if self.is_local else Place(self.fs, path) for path in paths]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

    def read_if_there(self) -> bytes | None:
        try:
            return self.read()
        except Exception as error:
            if _means_absent(error):
                return None
            raise

    def read_into(self, out: np.ndarray, offset: int = 0) -> np.ndarray:
        """Fill the contiguous array `out` from a byte offset."""
        view = out.reshape(-1).view(np.uint8).data
        if self.is_local:
            with open(self.path, "rb") as file:
                file.seek(offset)
                count = file.readinto(view)
        else:
            data = self.fs.cat_file(self.path, start=offset, end=offset + len(view))
            count = len(data)
            view[:count] = data
        if count != len(view):
            raise OSError(errno.EIO, "the file is shorter than it was written", str(self))
        return out

    def write(self, pieces: bytes | Iterable[np.ndarray], *, durable: bool = False) -> None:
        """Write the file in one step: a reader finds all of it or none.

        If `durable`, that holds after a power cut too.
        """
        buffers: Iterable[Any] = (
            [pieces] if isinstance(pieces, bytes) else map(np.ascontiguousarray, pieces)
        )
        if not self.is_local:
            self.fs.pipe_file(self.path, b"".join(buffers))
            return
        with self.replacing(durable=durable) as partial, open(partial, "wb") as file:
            file.writelines(buffers)

    def copy_to(self, target: "Place") -> None:
        """Copy the file within its file system, in one step."""
        if not self.is_local:
            self.fs.cp_file(self.path, target.path)
            return
        Path(target.path).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(self.path, target.path)  # Takes no space, so it works on a full disk.
        except OSError:
            with target.replacing(durable=True) as partial:
                shutil.copyfile(self.path, partial)

    @contextlib.contextmanager
    def replacing(self, *, durable: bool = False) -> Iterator[Path]:
        """Yield a temporary path to write, which replaces this file if no error is raised."""
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".partial-{uuid.uuid4().hex}")
        try:
            yield partial
            if durable:
                disk.sync([str(partial)])
            partial.replace(path)
            if durable:
                disk.sync([str(path.parent)])
        finally:
            partial.unlink(missing_ok=True)

    def sync(self, names: Iterable[str] = ()) -> None:
        """Flush this folder, the named files below it and their parent folders to the disk."""
        if self.is_local:
            paths = {str(part) for name in names for part in (name, *PurePosixPath(name).parents)}
            disk.sync(f"{self.path}/{path}" for path in paths | {"."})

    def remove(self) -> None:
        """Delete the file or the whole folder, if it is there."""
        if self.is_local:
            disk.remove(self.path)
        elif keys := self._keys():
            self._remove_keys(keys)
        elif self.is_file():
            self.remove_file()

    def remove_children(self, names: Collection[str]) -> None:
        if self.is_local:
            for name in names:
                (self / name).remove()
        elif names:
            self._remove_keys(key for key in self._keys() if key.split("/")[0] in names)

    def _remove_keys(self, keys: Iterable[str]) -> None:
        """One by one: fsspec's `rm` takes [, * and ? for a pattern, and hides a key's error."""
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(Place.remove_file, (self / key for key in keys)))

    def remove_file(self) -> None:
        with contextlib.suppress(*disk.ABSENT):
            self.fs.rm_file(self.path)

    def prune(self) -> None:
        """Delete the folder if it is empty. Object stores have no empty folders."""
        if self.is_local:
            with contextlib.suppress(OSError):
                os.rmdir(self.path)

    def zarr_store(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        mapper = self.fs.get_mapper(self.path)
        if self.fs.async_impl:
            return zarr.storage.FsspecStore(_for_zarr(self.fs, os.getpid()), read_only, mapper.root)
        return zarr.storage.FsspecStore.from_mapper(mapper, read_only)


@functools.lru_cache(maxsize=64)
def _for_zarr(fs: fsspec.AbstractFileSystem, process: int) -> Any:
    """The asynchronous version of a file system, which Zarr needs. One is kept for each process.

    fsspec would make one for every thread that asks, and keep them all. Each is a client of 13 MB.
    """
    return zarr.storage.FsspecStore.from_mapper(fs.get_mapper()).fs


def _is_file_key(key: str) -> bool:
    """Some tools mark a folder in an object store by an empty object."""
    return bool(key) and not key.endswith(("/", "_$folder$"))


def _means_absent(error: BaseException) -> bool:
    """A web server that keeps its listings to itself answers 403 for a file that it lacks."""
    return isinstance(error, disk.ABSENT) or getattr(error, "status", None) in (403, 404, 410)


def is_storage_failure(error: BaseException) -> bool:
    """Whether an error comes from a disk or an object store, whose clients have their own types."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp"))


def is_outage(error: BaseException) -> bool:
    """Whether storage failed in a way that may pass. A file that is not there will not return."""
    return is_storage_failure(error) and not isinstance(error, FileNotFoundError)


@contextlib.contextmanager
def reading(what: object, remedy: str = "check that it is whole and readable") -> Iterator[None]:
    """Report any failure of a file format's library as a fault of the input."""
    try:
        yield
    except (SdpdError, MemoryError, Warning):
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise ResourceError(
                f"no space left for a temporary copy of {what}: free some, or set scratch"
            ) from error
        reason = str(error)[:200] or type(error).__name__
        kind = InputOutage if is_outage(error) else InputError
        raise kind(f"cannot read {what} ({reason}): {remedy}") from error


@contextlib.contextmanager
def writing(what: object) -> Iterator[None]:
    """Report a failure of the storage that holds an output or scratch files."""
    try:
        yield
    except Exception as error:
        if not is_storage_failure(error):
            raise
        if getattr(error, "errno", None) in disk.FULL:
            raise ResourceError(
                f"no space left to write {what}: free some, or point scratch or output elsewhere"
            ) from error
        raise ResourceError(
            f"storage failed at {what} ({error}): check that it is reachable and writable"
        ) from error


@contextlib.contextmanager
def cleaning_up(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` on exit. If the body has failed, an error in `action` does not hide why."""
    try:
        yield
    except BaseException:
        with contextlib.suppress(Exception):
            action()
        raise
    action()
