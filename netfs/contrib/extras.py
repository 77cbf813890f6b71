"""The message for a missing optional dependency."""

import importlib.util


def require(package: str) -> None:
    """Raise ``ImportError`` unless `package`, and so its extra, is installed."""
    if importlib.util.find_spec(package) is None:
        raise ModuleNotFoundError(
            f"netfs.contrib.{package} needs {package}; install netfs[{package}]",
            name=package,
        )
