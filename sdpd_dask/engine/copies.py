"""Plain copies of decoded tiles, which spare later passes from reading the input again."""

import contextlib
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass

import numpy as np

from sdpd_dask.base.storage import Place

#: A copy on a worker's own disk leaves at least this much free.
_RESERVE_BYTES = 2 << 30


@dataclass(frozen=True)
class Copies:
    """A task that finds no copy reads the input, so a copy can be lost without harm."""

    #: A folder in scratch, if that is on a disk. To fetch a copy from an object store would cost
    #: as much as the input does, so each worker then keeps its own, in a folder of this name.
    folder: Place | str

    def _place(self, name: str) -> Place:
        folder = self.folder
        return (Place.of(own_folder(folder)) if isinstance(folder, str) else folder) / name

    def keep(self, name: str, values: np.ndarray) -> None:
        if not isinstance(self.folder, str):
            self._place(name).write([values])
            return
        with contextlib.suppress(OSError):
            os.makedirs(path := own_folder(self.folder), mode=0o700, exist_ok=True)
            if shutil.disk_usage(path).free > _RESERVE_BYTES + values.nbytes:
                self._place(name).write([values])

    def fill(self, name: str, values: np.ndarray) -> bool:
        """Read a copy into `values`, if there is one."""
        with contextlib.suppress(FileNotFoundError):
            self._place(name).read_into(values)
            return True
        return False


def own_folder(name: str) -> str:
    """In the folder that dask clears when a worker ends, or else among the temporary files."""
    with contextlib.suppress(KeyError, ValueError):
        return os.path.join(sys.modules["distributed"].get_worker().local_directory, name)
    return os.path.join(tempfile.gettempdir(), name)
