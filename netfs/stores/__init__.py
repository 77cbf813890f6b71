"""The implementations of Store: one folder, replicated backends, and a cluster."""
