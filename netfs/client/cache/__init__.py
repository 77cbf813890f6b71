"""The client's cache of committed, verified files on the local disk."""
