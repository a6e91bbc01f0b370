"""A folder of files, on disk or behind a URL, used only in ways that object stores allow."""

import contextlib
import errno
import glob
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
import numpy as np
import zarr.storage
from fsspec.asyn import get_loop, sync
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.buffer import cpu

from sdpd_dask.base.errors import InputError, ResourceError, SdpdError, installing, redact
from sdpd_dask.base.storage_options import options_for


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
            return cls(_StoreFileSystem(target), "store")
        if not isinstance(target, str | os.PathLike) or not os.fspath(target):
            raise InputError(f"expected a path, URL or Zarr store, not {target!r:.60}")
        url = os.fspath(target)
        if "://" not in url or url.startswith(("file://", "local://")):
            path = url.removeprefix("file://").removeprefix("local://")
            return cls(LocalFileSystem(), os.path.realpath(os.path.expanduser(path)))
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
    def is_private(self) -> bool:
        """Whether only this process can reach it."""
        return isinstance(self.fs, _StoreFileSystem) or self.fs.protocol == "memory"

    def holds(self, other: "Place") -> bool:
        """Whether `other` is this place or lies inside it."""
        if isinstance(self.fs, _StoreFileSystem):
            return getattr(other.fs, "store", None) is self.fs.store
        return f"{other}/".startswith(f"{str(self).rstrip('/')}/")

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return self.fs.exists(self.path)

    def is_file(self) -> bool:
        self.fs.invalidate_cache()
        return self.fs.isfile(self.path)

    def stamp(self) -> Stamp:
        self.fs.invalidate_cache()
        return Stamp.of(self.fs.info(self.path))

    def children(self) -> list[str]:
        """The names directly inside this folder; none if it is absent."""
        self.fs.invalidate_cache()
        try:
            paths = [path.rstrip("/") for path in self.fs.ls(self.path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(path.rsplit("/", 1)[-1] for path in paths if path != self.path)

    def files(self) -> dict[str, Stamp]:
        """Every file below this folder, by relative path."""
        self.fs.invalidate_cache()
        found = self.fs.find(self.path, detail=True)
        return {
            path[len(self.path) + 1 :]: Stamp.of(found[path])
            for path in sorted(found)
            if path.startswith(f"{self.path}/")
        }

    def matches(self) -> list["Place"]:
        """What this path names as a pattern. A folder that exists stands only for itself.

        So the name of the working folder, of a job file's folder or of a link's target is never
        read as part of the pattern.
        """
        folder = self.path.rpartition("/")[0]
        while glob.has_magic(folder) and not self.fs.isdir(folder):
            folder = folder.rpartition("/")[0]
        if not glob.has_magic(rest := self.path[len(folder) :]):
            return []
        paths = sorted(self.fs.glob(glob.escape(folder) + rest))
        return [Place.of(path) if self.is_local else Place(self.fs, path) for path in paths]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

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

    def write(self, pieces: bytes | Iterable[np.ndarray]) -> None:
        """Write the file in one step: a reader finds all of it or none."""
        buffers: Iterable[Any] = (
            [pieces] if isinstance(pieces, bytes) else map(np.ascontiguousarray, pieces)
        )
        if not self.is_local:
            self.fs.pipe_file(self.path, b"".join(buffers))
            return
        with self.replacing() as partial, open(partial, "wb") as file:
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
            with target.replacing() as partial:
                shutil.copyfile(self.path, partial)

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local file to write, which takes this one's place when the block ends well."""
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".partial-{uuid.uuid4().hex}")
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the file or the whole folder, if it is there."""
        if self.is_local and os.path.isdir(self.path):
            shutil.rmtree(self.path, ignore_errors=True)
        elif self.is_file():
            self._remove_file()
        else:  # One by one, because fsspec's `rm` takes a name that holds [, * or ? for a pattern.
            with ThreadPoolExecutor(16) as pool:
                list(pool.map(Place._remove_file, (self / name for name in self.files())))

    def _remove_file(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.path)

    def prune(self) -> None:
        """Delete the folder if it is empty. Object stores have no empty folders."""
        if self.is_local:
            with contextlib.suppress(OSError):
                os.rmdir(self.path)

    def zarr_store(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        return zarr.storage.FsspecStore.from_mapper(self.fs.get_mapper(self.path), read_only)


def is_storage_failure(error: BaseException) -> bool:
    """Whether an error comes from a disk or an object store, whose clients have their own types."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp"))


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
        raise InputError(f"cannot read {what} ({reason}): {remedy}") from error


@contextlib.contextmanager
def writing(what: object) -> Iterator[None]:
    """Report a failure of the storage that holds an output or scratch files."""
    try:
        yield
    except Exception as error:
        if not is_storage_failure(error):
            raise
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise ResourceError(
                f"no space left to write {what}: free some, or point scratch or output elsewhere"
            ) from error
        raise ResourceError(
            f"storage failed at {what} ({error}): check that it is reachable and writable"
        ) from error


class _StoreFileSystem(fsspec.AbstractFileSystem):
    """Any Zarr store, seen as a file system with one top folder."""

    protocol = "zarr"
    cachable = False

    def __init__(self, store: Store) -> None:
        super().__init__()
        self.store = store

    def _call(self, method: str, path: str, *args: Any) -> Any:
        return sync(get_loop(), getattr(self.store, method), path.partition("/")[2], *args)

    def ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[Any]:
        async def listed() -> set[str]:
            return {f"store/{key}" async for key in self.store.list()}

        path = path.rstrip("/")
        keys, depth = sync(get_loop(), listed), path.count("/") + 2
        names = {"/".join(k.split("/")[:depth]) for k in keys if f"{k}/".startswith(f"{path}/")}
        if not names:
            raise FileNotFoundError(path)
        entries = [
            {"name": name, "type": "file", "size": self._call("getsize", name)}
            if name in keys
            else {"name": name, "type": "directory", "size": 0}
            for name in sorted(names)
        ]
        return entries if detail else sorted(names)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **kwargs: Any) -> bytes:
        value = self._call("get", path, cpu.buffer_prototype)
        if value is None:
            raise FileNotFoundError(path)
        return value.to_bytes()[start:end]

    def pipe_file(self, path: str, value: bytes, **kwargs: Any) -> None:
        self._call("set", path, cpu.Buffer.from_bytes(value))

    def cp_file(self, path1: str, path2: str, **kwargs: Any) -> None:
        self.pipe_file(path2, self.cat_file(path1))

    def _rm(self, path: str) -> None:
        self._call("delete", path)
