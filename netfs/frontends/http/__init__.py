"""The HTTP frontend: a gateway to any Store, and the server's health and metrics."""
