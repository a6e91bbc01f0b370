"""What each check of `diagnose` gives: a verdict, a few plain sentences, and the facts."""

from typing import Any, Literal, NamedTuple


class Check(NamedTuple):
    title: str
    verdict: Literal["ok", "note", "problem", "skipped"]
    text: str
    facts: dict[str, Any]


def count_of(count: float, total: float) -> str:
    share = count / max(1, total)
    return f"{count:,} of {total:,} locations ({share:.{int(share < 0.05)}%})"
