"""Run the tutorials' code, and put its output and its pictures into their pages.

    python pipelines/tutorials.py [DOCS]

Each page runs in an empty folder. A `text` block that follows a `python` or `sh` block receives
what that printed. A `toml` block is saved under the name in its first line, and each picture that
the page shows is taken from the folder. A `py` block reads the real data sets, which are not part
of the project: it runs only if SDPD_TEST_DATA names their folder, and otherwise stays as it is.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

_BLOCK = re.compile(r"^(```(python|py|sh|toml)\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)


def _printed_by(language: str, code: str, names: dict[str, object]) -> str:
    if language == "toml":
        Path(code.partition("\n")[0].removeprefix("# ")).write_text(code, "utf-8")
        return ""
    if language == "sh":
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command, environment = ["sh", "-ec", code], os.environ | {"PATH": path}
        return subprocess.check_output(command, env=environment, encoding="utf-8")
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}")
        exec(compile(code, "the tutorial", "exec"), names)
    return printed.getvalue()


def _wrapped(printed: str) -> str:
    """Long sentences are broken, as a terminal would. A table's rows have runs of spaces."""
    return "\n".join(x if "  " in x else textwrap.fill(x, 100) for x in printed.splitlines())


def renew(page: Path) -> None:
    names: dict[str, object] = {}
    data = os.environ.get("SDPD_TEST_DATA")
    data_sets = [*Path(data).resolve().glob("*")] if data else []

    def with_output(block: re.Match[str]) -> str:
        if block[2] == "py" and not data_sets:
            return block[0]
        printed = _printed_by(block[2], block[3], names).replace(f"{Path.cwd()}{os.sep}", "")
        return block[1] + (f"\n```text\n{_wrapped(printed.rstrip())}\n```\n" if block[4] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for data_set in data_sets:
            Path(data_set.name).symlink_to(data_set)
        text = _BLOCK.sub(with_output, page.read_text("utf-8"))
        for picture in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text):
            if data_sets or Path(Path(picture).name).exists():
                shutil.copy(Path(picture).name, page.parent / picture)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for tutorial in sorted(Path(sys.argv[1] if sys.argv[1:] else "docs").glob("tutorials/*.md")):
        renew(tutorial.resolve())
