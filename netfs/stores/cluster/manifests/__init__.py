"""What the backends know of the catalog, so that it can be made again."""
