"""Copies, syncs and checks out trees of files: in folders, in netfs and in S3."""

from netfs.trees.api import Options, checkout, copy, sync
from netfs.trees.locations import Location
from netfs.trees.result import Result

__all__ = ["Location", "Options", "Result", "checkout", "copy", "sync"]
