"""Rewriting the options that a message names, as keywords for Python or flags for the command.

An error should name its remedy as the user would type it: memory_limit or --memory-limit. So a
message is written once, with keywords, and the command passes it through `as_flags`. That
recognises an option by its value (model='transport'), by an underscore (memory_limit), or by the
words before it ("set layout", "choose var from").
"""

import ast
import re
import shlex
from collections.abc import Collection
from typing import Any

#: Text in quotes is the user's own, and stays as it is.
_QUOTED = r"""(?<![^\s(])(?:'[^']*'|"[^"]*")"""
_WORD_START = r"(?<![^\s(])"
_WORD_END = r"(?=[,.:;)]?(?:\s|$))"
_BARE = r"[^\s,;()]*[^\s,;().:]"
_VALUE = rf"""'[^']*'|"[^"]*"|\{{[^{{}}]*\}}|\[[^][]*\]|{_BARE}"""
#: After these words, any option's name means the option.
_ALWAYS = "set|allow|pass|raise|lower|option"
#: After these words, only the names that are unlikely to be ordinary nouns mean an option.
_SOMETIMES = (
    r"(?:with|use|give|choose|or) (?=(?:var|select|exog|overwrite|strict|stride|lat and)\b)"
    r"|give (?=coordinates (?:as|again)\b)|choose (?=\w+ from)"
)


def as_flags(message: str, names: Collection[str]) -> str:
    """The message with each option among `names` spelt as its flag."""
    name = "|".join(sorted(names, key=len, reverse=True))
    compound = "|".join(option for option in names if "_" in option) or "(?!)"
    listed = rf"(?:(?:, | and | or )(?:{name})(?=[,.:;]| and | or |$))*"
    pattern = (
        rf"{_WORD_START}(?:(?P<key>{name})=(?P<value>{_VALUE}){_WORD_END}"
        rf"|option '(?P<named>{name})'"
        rf"|(?P<cue>(?:{_ALWAYS}) |{_SOMETIMES}|(?=(?:{compound})\b))"
        rf"(?P<names>(?:{name}){listed}){_WORD_END}"
        rf"|(?P<verb>use|or) a (?P<noun>region){_WORD_END}"
        rf"|--[a-z-]+ [^\s=']+=\S)|{_QUOTED}"
    )

    def spelt(found: re.Match[str]) -> str:
        if found["key"]:
            return _with_value(found["key"], _literal(found["value"]))
        if found["named"]:
            return f"option {_flag(found['named'])}"
        if found["names"]:
            return found["cue"] + re.sub(rf"\b(?:{name})\b", lambda m: _flag(m[0]), found["names"])
        return f"{found['verb']} {_flag(found['noun'])}" if found["noun"] else found[0]

    return re.sub(pattern, spelt, message)


def as_keywords(message: str) -> str:
    """The message with each flag as its keyword."""
    if "--" not in message:
        return message
    message = re.sub(r"\b([a-z]+)_([a-z]+) \((--\1-\2=[^()]*)\)", r"\3", message)
    pattern = (
        rf"{_WORD_START}--(?P<key>[a-z]+(?:-[a-z]+)*)"
        rf"(?:=(?P<value>{_BARE})| (?P<pair>'[^'=]+=[^']*'|[^\s=']+={_BARE}))?{_WORD_END}"
        rf"|{_QUOTED}"
    )

    def spelt(found: re.Match[str]) -> str:
        if not found["key"]:
            return found[0]
        key = found["key"].replace("-", "_")
        if found["pair"]:
            name, _, value = found["pair"].strip("'").partition("=")
            return f"{key}={ {name: value}!r}"
        return f"{key}={found['value']}" if found["value"] else key

    return re.sub(pattern, spelt, message)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text) if text[0] in "'\"{[" or text in ("True", "False") else text
    except (ValueError, SyntaxError, TypeError):
        return text


def _with_value(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return _flag(name if value else f"no_{name}")
    if isinstance(value, dict):
        value = [
            f"{key}={':'.join(map(str, part)) if isinstance(part, tuple) else part}"
            for key, part in value.items()
        ]
    words = [shlex.quote(str(item)) for item in (value if isinstance(value, list) else [value])]
    return " ".join(f"{_flag(name)}{'=' if word.startswith('-') else ' '}{word}" for word in words)
