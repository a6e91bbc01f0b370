"""Real processes for the tests: the command, and servers that listen on loopback only."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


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
def running(*arguments, **options):
    """A Python process that is killed when the block ends."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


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
