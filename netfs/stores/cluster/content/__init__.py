"""The content of a cluster's files, on its backends."""
