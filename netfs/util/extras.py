"""The message for a missing optional dependency."""

import importlib.util

from netfs.errors import Unsupported

#: What each extra makes importable, where that is not just its own name.
_MODULES = {
    "auth": ("jwt", "cryptography", "httpx"),
    "cluster": ("httptools",),
    "s3": ("boto3",),
    "http": ("httptools", "prometheus_client", "anycrc", "python_multipart"),
}


def require(extra: str, feature: str, *modules: str) -> None:
    """Raise :class:`Unsupported` unless `extra`, or these `modules` of it, exist."""
    for module in modules or _MODULES.get(extra, (extra,)):
        if importlib.util.find_spec(module) is None:
            raise Unsupported(f"{feature} needs {module}; install netfs[{extra}]")


def require_for_import(package: str) -> None:
    """Like :func:`require`, for ``netfs.contrib``, where callers expect ImportError."""
    try:
        require(package, f"netfs.contrib.{package}")
    except Unsupported as error:
        raise ModuleNotFoundError(str(error), name=package) from None
