"""The options that make a proxy part of a cluster."""

import os
import re
import ssl
import urllib.parse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from netfs.cli.options import Option, guards, parse_path, switch
from netfs.cli.security import parse_word, read_credentials
from netfs.errors import InvalidArgument
from netfs.util import extras, textfiles, units

if TYPE_CHECKING:
    from netfs.stores.cluster.store import ClusterSettings

_PASSWORD = "NETFS_ETCD_PASSWORD"


def _parse_endpoints(text: str) -> list[str]:
    return [_parse_endpoint(each) for each in text.replace(",", " ").split() or [""]]


def _parse_endpoint(text: str) -> str:
    if "@" in text:
        raise InvalidArgument("a URL cannot hold the user; give --etcd-user")
    if re.fullmatch(r"https?://[\w.:\[\]-]+/?", text, re.ASCII):
        try:
            parts = urllib.parse.urlsplit(text)
            if parts.hostname and parts.port != 0:
                return text.rstrip("/")
        except ValueError:
            pass
    raise InvalidArgument(f"{text!r} is not a URL such as http://10.0.0.1:2379")


def _parse_prefix(text: str) -> str:
    return parse_word(text.strip().rstrip("/"))


def _time(key: str, default: str, help: str) -> Option:
    return Option(
        key, "TIME", units.parse_timeout, None, f"{help}  [default: {default}]"
    )


_ETCD = Option(
    "etcd",
    "URL",
    _parse_endpoints,
    None,
    "Be part of a cluster, with its catalog in this etcd. Repeatable.",
    many=True,
    vital=True,
)
# None has a default of click's, so that one that is given without --etcd shows.
_DEPENDENT = [
    Option(
        "copies",
        "N",
        units.parse_count,
        None,
        "In a cluster, the backends that hold each file.  [default: 2]",
    ),
    _time(
        "lost_after", "1m", "Copy a backend's files elsewhere when it is down so long."
    ),
    _time("grace", "15m", "Keep replaced and deleted content for this long."),
    switch("redirect", "Send HTTP downloads on to a backend's own gateway."),
    Option(
        "etcd_prefix",
        "KEY",
        _parse_prefix,
        None,
        "Keep the catalog below this key.  [default: /netfs]",
        guard=True,
    ),
    _time("etcd_timeout", "5s", "Fail a request that etcd does not answer in time."),
    _time("etcd_lease", "10s", "How long the locks of a proxy outlast it."),
    switch("etcd_keep_history", "Leave it to others to compact etcd."),
    *guards(
        Option("etcd_user", "NAME", parse_word, None, "Sign in to etcd as this user."),
        Option(
            "etcd_password_file",
            "FILE",
            parse_path,
            None,
            f"A file with the user's password, instead of ${_PASSWORD}.",
        ),
        Option("etcd_tls_ca", "FILE", parse_path, None, "Trust this CA for etcd."),
        Option(
            "etcd_tls_cert", "FILE", parse_path, None, "Show etcd this certificate."
        ),
        Option(
            "etcd_tls_key", "FILE", parse_path, None, "Its key, unless in that file."
        ),
    ),
]
OPTIONS = [_ETCD, *_DEPENDENT]
#: Those that say how to reach the catalog.
ACCESS = [
    _ETCD._replace(help="A member of the etcd. Repeatable."),
    *(
        option
        for option in _DEPENDENT
        if option.key.startswith("etcd_")
        and option.key not in ("etcd_lease", "etcd_keep_history")
    ),
]


def read_settings(values: Mapping[str, Any]) -> "ClusterSettings | None":
    """Return None unless the proxy is to be part of a cluster."""
    if not values["etcd"]:
        for option in _DEPENDENT:
            if values[option.key]:
                raise InvalidArgument(f"--{option.key.replace('_', '-')} needs --etcd")
        return None
    extras.require("cluster", "--etcd")
    from netfs.stores.cluster.etcd.client import EtcdSettings
    from netfs.stores.cluster.keeper.keeper import KeeperPolicy
    from netfs.stores.cluster.store import ClusterSettings

    def given(**keys: str) -> dict[str, Any]:
        return {field: values[key] for field, key in keys.items() if values.get(key)}

    endpoints = list(dict.fromkeys(url for urls in values["etcd"] for url in urls))
    tls, user = _tls(values, endpoints), _user(values)
    return ClusterSettings(
        EtcdSettings(endpoints, tls=tls, user=user, **given(timeout="etcd_timeout")),
        backends=values["backends"],
        policy=KeeperPolicy(
            compact=not values.get("etcd_keep_history"),
            **given(grace="grace", lost_after="lost_after"),
        ),
        backend_timeout=values["backend_timeout"],
        credentials=read_credentials(values, "backend_"),
        **given(prefix="etcd_prefix", copies="copies", lease="etcd_lease"),
    )


def _tls(values: Mapping[str, Any], endpoints: list[str]) -> ssl.SSLContext | None:
    from netfs.net import tls

    ca, cert, key = (values[f"etcd_tls_{part}"] for part in ("ca", "cert", "key"))
    secure = {url.startswith("https:") for url in endpoints}
    if secure != {True}:
        if ca or cert or key or True in secure:
            raise InvalidArgument("with TLS, every --etcd must start with https://")
        return None
    if key and not cert:
        raise InvalidArgument("--etcd-tls-key needs --etcd-tls-cert")
    context = tls.client_context(ca)
    if cert:
        tls.load_chain(context, cert, key or cert)
    return context


def _user(values: Mapping[str, Any]) -> tuple[str, str] | None:
    name, path = values["etcd_user"], values["etcd_password_file"]
    if not name:
        if path:
            raise InvalidArgument("--etcd-password-file needs --etcd-user")
        return None
    if ":" in name:  # as etcdctl takes it
        raise InvalidArgument("--etcd-user is a name alone, without the password")
    text = textfiles.read(path, "a password") if path else os.environ.get(_PASSWORD, "")
    if not text.strip():
        raise InvalidArgument(
            f"--etcd-user needs a password, in --etcd-password-file or ${_PASSWORD}"
        )
    return name, text.strip()
