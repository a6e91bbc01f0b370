"""An fsspec file system over a Zarr store object, such as a MemoryStore.

`storage.Place` does all its work through fsspec. This adapter lets users pass a store object
wherever a path or a URL is accepted.
"""

from typing import Any

import fsspec
from fsspec.asyn import get_loop, sync
from zarr.abc.store import Store
from zarr.buffer import cpu


class StoreFileSystem(fsspec.AbstractFileSystem):
    """Any Zarr store, seen as a file system whose one top folder is called "store"."""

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
