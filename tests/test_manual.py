"""Every example in the README and in docs/ runs, page by page, on the example inputs.

The tutorials are run by `make docs`, which shows their output.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import matplotlib
import pytest

import sdpd_dask as sdpd
from pipelines import examples
from sdpd_dask.cli.commands import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page):
    text = PAGES[page].read_text("utf-8")
    return re.findall(r"^```(sh|python|toml|crontab)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    examples.main(folder := tmp_path_factory.mktemp("examples"))
    return folder


@pytest.fixture
def services(request, monkeypatch):
    """A loopback cluster in place of SLURM, and MinIO in place of S3."""

    def start():
        address = request.getfixturevalue("_two_workers").scheduler_address
        bucket, options = request.getfixturevalue("s3")

        class Queue(str):
            def scale(self, jobs):
                pass

        queue = types.SimpleNamespace(
            SLURMCluster=lambda **_: contextlib.nullcontext(Queue(address))
        )
        monkeypatch.setitem(sys.modules, "dask_jobqueue", queue)
        monkeypatch.setenv("SCHEDULER", address)
        monkeypatch.setenv("BUCKET", bucket.removeprefix("s3://"))
        monkeypatch.setenv("ENDPOINT", options["endpoint_url"])

    return start


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_the_examples_run(page, inputs, tmp_path, monkeypatch, sdpd_command, services):
    matplotlib.use("agg")
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "examples"))
    if page == "clusters":
        services()
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "toml":
            Path("job.toml").write_text(code)
        elif language == "crontab":
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            environment = os.environ | {"HOME": os.getcwd(), "PATH": path}
            subprocess.run(["sh", "-c", code.split(maxsplit=5)[5]], env=environment, check=True)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(os.path.expandvars(line))
            ran = sdpd_command(*arguments)
            assert (program, ran.code) == ("sdpd", 0), f"{line}\n{ran.err}"
            assert "warning" not in ran.err, line


@pytest.mark.parametrize("page", [*PAGES.values(), *ROOT.glob("docs/*/*.md")], ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        if target.startswith("https://"):
            continue
        file = page.parent / target
        assert file.exists(), target
        if anchor:
            titles = re.findall("^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_manual_names_every_function_and_command():
    text = "".join(page.read_text("utf-8") for page in PAGES.values())
    functions = [name for name in sdpd.__all__ if name[0].islower()]
    assert [
        name for name in [*functions, *(f"sdpd {c}" for c in COMMANDS)] if name not in text
    ] == []
