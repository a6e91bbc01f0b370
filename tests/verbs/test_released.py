"""Every released argument, flag and key is still there, with its place, default and choices."""

import inspect
import json
from pathlib import Path

import sdpd_dask as sdpd
from sdpd_dask.base.options import REQUIRED
from sdpd_dask.cli.app import SDPD
from sdpd_dask.cli.commands import COMMANDS

RELEASED = Path(__file__).with_name("released.json")


def interface():
    """For each function and command, the facts that a caller may rely on."""
    found = {"names": list(sdpd.__all__)}
    for name in sdpd.__all__:
        if inspect.isfunction(function := getattr(sdpd, name)):
            found[name] = [
                f"{place if p.kind is p.POSITIONAL_OR_KEYWORD else '*'}: "
                f"{p.replace(annotation=p.empty)}"
                for place, p in enumerate(inspect.signature(function).parameters.values())
            ]
    for name, command in SDPD.commands.items():
        found[f"sdpd {name}"] = [flag for p in command.params for flag in p.opts + p.secondary_opts]
    for name, command in COMMANDS.items():
        found[f"{name}.toml"] = facts = []
        for key, option in command.table.items():
            facts.append(key if option.default is REQUIRED else f"{key}={option.default!r}")
            facts.extend(f"{key}: {choice}" for choice in option.choices)
    return found


def test_nothing_released_is_gone():
    now = interface()
    for name, facts in json.loads(RELEASED.read_text()).items():
        assert set(facts) - set(now.get(name, ())) == set(), name


if __name__ == "__main__":
    before = json.loads(RELEASED.read_text()) if RELEASED.exists() else {}
    both = before | {k: sorted({*before.get(k, ()), *v}) for k, v in interface().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in both.items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
