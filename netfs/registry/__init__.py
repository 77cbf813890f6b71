"""Immutable, versioned assets, on a server that runs with ``--registry``."""

from netfs.registry.client.api import Project, Registry, Version

__all__ = ["Project", "Registry", "Version"]
