"""Servers for tests and benchmarks, on loopback only: real S3, and a proxy to stand before it."""

import contextlib
import http.client
import os
import shutil
import subprocess
import sys
import threading
import uuid
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import fsspec

from tests.processes import free_port, wait_until

KEY, SECRET = "dummy-key", "dummy-secret"
NO_MINIO = "MinIO is not installed: micromamba create -p DIR -c conda-forge minio-server"


def find_minio():
    """The program, beside this Python or on the PATH; or None."""
    return shutil.which("minio", path=Path(sys.executable).parent) or shutil.which("minio")


@contextlib.contextmanager
def minio(folder):
    """A MinIO server that keeps its files in `folder`. Yields the storage options that reach it."""
    address = f"127.0.0.1:{free_port()}"
    environment = {
        "HOME": str(folder),
        "PATH": os.defpath,
        "MINIO_ROOT_USER": KEY,
        "MINIO_ROOT_PASSWORD": SECRET,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "MINIO_CI_CD": "on",  # Takes little memory, and accepts the system's own disk.
    }
    command = [find_minio(), "server", "--quiet", "--address", address, Path(folder, "data")]

    def is_ready():
        assert server.poll() is None, "MinIO ended at its start"
        with (
            contextlib.suppress(OSError),
            contextlib.closing(http.client.HTTPConnection(address, timeout=5)) as connection,
        ):
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200

    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, **silent) as server:
        try:
            wait_until(is_ready)
            yield {"key": KEY, "secret": SECRET, "endpoint_url": f"http://{address}"}
        finally:
            server.kill()


def new_bucket(options):
    bucket = uuid.uuid4().hex
    fsspec.filesystem("s3", **options).mkdir(bucket)
    return f"s3://{bucket}"


@contextlib.contextmanager
def serving(handler):
    """An HTTP server in a thread. Yields its URL."""
    with _Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):  # A client may hang up.
            super().handle_error(request, client_address)


@dataclass
class Request:
    number: int  #: Counted from 0, since the proxy's list was last cleared.
    method: str
    path: str  #: With its query, and unescaped.
    uploaded: int
    downloaded: int = 0


class Fault(NamedTuple):
    """What the client gets instead of the server's answer."""

    status: int = 503
    #: Whether the server carries the request out, so that only its answer is lost.
    carried_out: bool = False


class Proxy:
    """Lists the `requests` to a server. One fails if `fault(request)` returns a `Fault`."""

    def __init__(self, upstream):
        self.upstream, self.url = urlsplit(upstream).netloc, None
        self.requests, self.fault = [], lambda request: None
        self._counting = threading.Lock()

    @property
    def uploaded(self):
        return sum(request.uploaded for request in self.requests)

    @property
    def downloaded(self):
        return sum(request.downloaded for request in self.requests)

    def answer(self, method, path, headers, body):
        """The status, headers and body for the client."""
        with self._counting:
            request = Request(len(self.requests), method, unquote(path), len(body))
            self.requests.append(request)
        fault = self.fault(request)
        if fault is None or fault.carried_out:
            with contextlib.closing(http.client.HTTPConnection(self.upstream)) as connection:
                connection.request(method, path, body or None, headers)
                reply = connection.getresponse()
                content = reply.read()
        if fault is not None:
            code = "AccessDenied" if fault.status == 403 else "ServiceUnavailable"
            error = f"<Error><Code>{code}</Code><Message>injected fault</Message></Error>"
            return fault.status, {"content-type": "application/xml"}, error.encode()
        request.downloaded = len(content)
        return reply.status, {name.lower(): value for name, value in reply.getheaders()}, content


@contextlib.contextmanager
def proxy(upstream):
    """A running `Proxy` before the server at a URL."""
    relay = Proxy(upstream)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            # The Host header stays as it is, because S3's signature covers it.
            sent = {name: value for name, value in self.headers.items() if name != "Expect"}
            status, headers, content = relay.answer(self.command, self.path, sent, body)
            if self.command != "HEAD" or "content-length" not in headers:
                headers["content-length"] = str(len(content))
            self.send_response_only(status)
            for name in headers.keys() - {"transfer-encoding", "connection"}:
                self.send_header(name, headers[name])
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    with serving(Handler) as relay.url:
        yield relay
