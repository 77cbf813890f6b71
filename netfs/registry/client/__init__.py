"""The registry's client."""

# Pickles made with release 1.0 look for these classes here.
from netfs.registry.client.api import Project, Registry, Version

__all__ = ["Project", "Registry", "Version"]
