"""Real processes for the tests: the command, and servers that listen on loopback only."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(*arguments, under=(), **options):
    """A Python process, perhaps started `under` another command. It is killed with the block."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen([*under, sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Cluster:
    """Real `dask scheduler` and `dask worker` processes, which end with the `stack`."""

    def __init__(self, stack, folder):
        self.stack, self.file, self.home = stack, folder / "scheduler.json", folder / "workers"
        self.home.mkdir()
        self.scheduler = self._start("scheduler", "--port", 0, "--scheduler-file", self.file)
        wait_until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def _start(self, *arguments, **options):
        command = running("-m", "dask", *arguments, *LOOPBACK, cwd=self.home, **options)
        return self.stack.enter_context(command)

    def workers(self, count, **options):
        from distributed import Client

        limits = ("--no-nanny", "--nthreads", 1, "--memory-limit", "1GiB")
        started = [self._start("worker", self.address, *limits, **options) for _ in range(count)]
        with Client(self.address) as client:
            client.wait_for_workers(count, timeout=90)
        return started


def paused_command(gate, *arguments):
    """The command, with small tiles. It stops at the third tile's estimates while `gate` exists."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    gate.touch()
    return running("-m", "tests.processes", gate, *arguments, env=environment, **pipes)


def _main(gate, *arguments):
    from sdpd_dask.cli import main
    from sdpd_dask.engine import runner
    from tests.support import tiles_of

    def report(label, done, total):
        if label == "estimate" and done >= 3:
            Path(f"{gate}.reached").touch()
            wait_until(lambda: not os.path.exists(gate))

    runner.report = report
    if "--scheduler" in arguments:
        from sdpd_dask.engine import cluster

        cluster.report = report
    with tiles_of(8):
        main(arguments)


if __name__ == "__main__":
    _main(*sys.argv[1:])
