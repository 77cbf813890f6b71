"""FolderStore: plain files on one disk. ``docs/internals.rst`` has the reasoning."""
