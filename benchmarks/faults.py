"""Each storage call of an overwriting fit fails in turn: what opens then, and does a rerun work?"""

import builtins
import contextlib
import errno
import io
import itertools
import os
import re
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from sdpd_dask.base.storage import Place
from sdpd_dask.results.provenance import read_provenance
from tests import servers

ONCE, FOR_GOOD, ANSWER_LOST = "once", "for good", "answer lost"
_DISK_CALLS = (
    *((os, name) for name in ("stat", "lstat", "listdir", "scandir", "open", "mkdir", "rmdir")),
    *((os, name) for name in ("unlink", "remove", "replace", "link", "fsync")),
    (io, "open"),
    (builtins, "open"),
)


@dataclass
class Outage:
    """Lists the calls of a run, and fails the one with the number `start`."""

    start: float = float("inf")
    mode: str = ONCE
    calls: list[str] = field(default_factory=list)
    _turn: Any = field(default_factory=threading.Lock)

    def strikes(self, call: str) -> bool:
        with self._turn:
            self.calls.append(call)
            number = len(self.calls) - 1
        return number == self.start or (number > self.start and self.mode == FOR_GOOD)


@dataclass
class Storage:
    url: str
    options: dict[str, Any]
    modes: tuple[str, ...]
    failing: Callable[[Outage], contextlib.AbstractContextManager[None]]


def disk(folder: str) -> Storage:
    @contextlib.contextmanager
    def failing(outage: Outage) -> Iterator[None]:
        def faulty(real: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **named: Any) -> Any:
                path = str(arguments[0]) if arguments else ""
                ours = path.startswith(folder) or named.get("dir_fd") or real.__name__ == "fsync"
                if ours and outage.strikes(f"{real.__name__} {path.removeprefix(folder)}"):
                    raise OSError(errno.EIO, "injected fault", path)
                return real(*arguments, **named)

            return call

        with contextlib.ExitStack() as stack:
            for module, name in _DISK_CALLS:
                stack.enter_context(mock.patch.object(module, name, faulty(getattr(module, name))))
            yield

    return Storage(folder, {}, (ONCE, FOR_GOOD), failing)


def s3(bucket: str, options: dict[str, Any], proxy: servers.Proxy) -> Storage:
    """The client does not retry, so each 503 is one that has outlasted its retries."""

    @contextlib.contextmanager
    def failing(outage: Outage) -> Iterator[None]:
        def fault(request: servers.Request) -> servers.Fault | None:
            path = re.sub(r"^/\w+", "", request.path)
            if outage.strikes(f"{request.method} {path}"):
                return servers.Fault(503, carried_out=outage.mode == ANSWER_LOST)
            return None

        with mock.patch.object(proxy, "fault", fault):
            yield

    once = {"endpoint_url": proxy.url, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    return Storage(bucket, options | once, (ONCE, FOR_GOOD, ANSWER_LOST), failing)


class Sweep:
    """Fits with rook and queen weights replace each other, in a storage that fails meanwhile."""

    def __init__(self, storage: Storage) -> None:
        self.storage, self.output = storage, f"{storage.url}/fit.zarr"
        self.data = f"{storage.url}/panel.zarr"
        self.reach: dict[str, Any] = {"storage_options": storage.options}
        panel = sdpd.simulate("rook", (3, 4), 40).y
        panel.to_zarr(Place.of(self.data, storage.options).zarr_store(), consolidated=False)
        self.expected = {weights: sdpd.fit(panel, weights) for weights in ("rook", "queen")}
        self._turns = itertools.cycle(self.expected)
        self._fit(next(self._turns))
        with storage.failing(survey := Outage()):
            self._fit(next(self._turns))
        self.calls = survey.calls

    def _fit(self, weights: str) -> xr.Dataset:
        return sdpd.fit(self.data, weights, output=self.output, overwrite=True, **self.reach)

    def _which(self, result: xr.Dataset) -> str:
        """The weights that a result claims, once its numbers have borne that out."""
        weights = read_provenance(result)["weights"]["source"]
        xr.testing.assert_allclose(result, self.expected[weights])
        return weights

    def one_of_each_kind(self) -> list[int]:
        """The first and the last of the calls that differ only in an array's name or a number."""
        names = "|".join(sorted(map(str, self.expected["rook"].variables), key=len, reverse=True))
        kinds: dict[str, list[int]] = {}
        for number, call in enumerate(self.calls):
            kind = re.sub(rf"\b({names})\b|[0-9a-f]{{16,}}|[\d/]*\d", "", call)
            kinds.setdefault(kind, []).append(number)
        return sorted({number for found in kinds.values() for number in (found[0], found[-1])})

    def trial(self, start: int, mode: str) -> str:
        """Which result opens after the fault: "old" or "new". Anything else is raised."""
        weights, failed = next(self._turns), False
        try:
            with self.storage.failing(Outage(start, mode)):
                result = self._fit(weights)
        except sdpd.SdpdError:
            failed = True
        is_new = self._which(sdpd.open_result(self.output, **self.reach)) == weights
        assert failed or (is_new and self._which(result) == weights), "it claimed success"
        assert self._which(self._fit(weights)) == weights
        place = Place.of(self.output, self.storage.options)
        assert self._which(xr.open_zarr(place.zarr_store(), zarr_format=3).load()) == weights
        assert not (place / ".sdpd").files(), "the rerun left work files"
        return "new" if is_new else "old"

    def rows(self, name: str, starts: list[int]) -> Iterator[Row]:
        for mode in self.storage.modes:
            # Only a request that changes something differs if its answer is lost.
            writes = [k for k in starts if self.calls[k].startswith(("PUT", "DELETE", "POST"))]
            ends: Counter[str] = Counter()
            for start in writes if mode == ANSWER_LOST else starts:
                try:
                    ends[self.trial(start, mode)] += 1
                except Exception as error:
                    error.add_note(f"call {start}, {self.calls[start]}, failed {mode}")
                    raise
            yield {
                "storage": name,
                "fault": mode,
                "calls of a run": len(self.calls),
                "failed in turn": ends.total(),
                "old result opens": ends["old"],
                "new result opens": ends["new"],
            }


def run(bench: Bench) -> Iterator[Row]:
    with contextlib.ExitStack() as stack:
        folder = os.path.realpath(tempfile.mkdtemp(dir=bench.folder))
        stack.callback(shutil.rmtree, folder)
        storages = {"disk": disk(f"{folder}/disk")}
        if servers.find_minio() and not bench.tiny:
            options = stack.enter_context(servers.minio(f"{folder}/minio"))
            proxy = stack.enter_context(servers.proxy(options["endpoint_url"]))
            storages["S3"] = s3(servers.new_bucket(options), options, proxy)
        for name, storage in storages.items():
            sweep = Sweep(storage)
            starts = list(range(len(sweep.calls)))
            yield from sweep.rows(name, starts[:: len(starts) // 2 + 1] if bench.tiny else starts)
