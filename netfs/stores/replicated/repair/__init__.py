"""Repair: bringing a backend that is stale or damaged up to date.

- ``feed_repair`` runs in the background, and copies whatever a backend has missed.
- ``read_repair`` copies a version at once, because a request is waiting for it.
- ``damage_repair`` replaces a backend's missing and corrupt files.

All three copy with ``copier``. On the backend, ``netfs.stores.folder.replication``
takes the copies in.
"""
