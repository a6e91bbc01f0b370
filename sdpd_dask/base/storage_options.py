"""Choosing which of the user's `storage_options` are passed to fsspec for a given URL.

One job may read from a web server and write to S3, with a single set of options. `storage.Place`
uses this module so that each server gets its own, and S3 credentials never go to a web server.
"""

import re
from collections.abc import Mapping
from typing import Any

from sdpd_dask.base.errors import URL_LOGIN, InputError

#: Options that mean something to S3 alone. A web server is never sent them.
_ONLY_S3 = {
    "anon", "config_kwargs", "endpoint_url", "key", "profile", "requester_pays",
    "s3_additional_kwargs", "secret", "token", "use_ssl", "version_aware",
}  # fmt: skip


def options_for(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options for one URL.

    A key such as "s3://bucket" holds all the options for the URLs at or below it, and the longest
    such key counts. The plain keys serve every other URL.
    """
    # s3fs shares cached listings among threads, and they would hide files written since.
    defaults = {"use_listings_cache": False} if url.startswith("s3") else {}
    return defaults | _with_booleans(_chosen(url, given))


def _chosen(url: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
    for start in sorted((key for key in given if "://" in key), key=len, reverse=True):
        if not isinstance(given[start], Mapping):
            raise InputError(
                f'the storage options of {start} must be a table, such as {{"anon": true}}'
            )
        if f"{url}/".startswith(start if start.endswith("/") else f"{start}/"):
            return given[start]
    plain = {key: value for key, value in given.items() if "://" not in key}
    if url.startswith(("http://", "https://")):
        plain = {key: value for key, value in plain.items() if key not in _ONLY_S3}
        if isinstance(client := plain.get("client_kwargs"), Mapping):
            for_s3 = ("aws_", "endpoint_url", "region_name", "verify")
            plain["client_kwargs"] = {k: v for k, v in client.items() if not k.startswith(for_s3)}
    return plain


def _with_booleans(options: Mapping[str, Any]) -> dict[str, Any]:
    """A command line gives only text, and to fsspec the text "False" is true."""
    words = {"true": True, "false": False}
    return {
        key: words.get(value.lower(), value) if isinstance(value, str) else value
        for key, value in options.items()
    }


def refuse_misplaced_login(url: str) -> None:
    """Refuse a login that libraries would misread as a host or bucket, and print in errors."""
    if (login := URL_LOGIN.search(url)) is None:
        return
    shown = url[: login.start()] + url[login.end() :]
    if url.startswith(("s3", "gs", "gcs")):
        raise InputError(f"{shown} takes no login in its URL: give the keys as storage_options")
    if re.search(r"[/?#\s]", login[0]):
        raise InputError(
            f"the login in the URL of {shown} has a character that would end it: "
            "write / as %2F, ? as %3F and # as %23"
        )
