"""ReplicatedStore: the same files on several backends, any of which may fail."""
