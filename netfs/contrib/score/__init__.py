"""``score.netfs``: ``setup.cfg`` installs this folder under that name."""

import contextlib
import importlib

import netfs
from netfs import *  # noqa: F403

__all__ = netfs.__all__
__version__ = netfs.__version__

# Once it is loaded, `init` returns one of its modules.
with contextlib.suppress(ImportError):
    importlib.import_module("score.init")
