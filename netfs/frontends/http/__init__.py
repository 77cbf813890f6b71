"""The HTTP front: a gateway to any Store, and the server's health and metrics."""
