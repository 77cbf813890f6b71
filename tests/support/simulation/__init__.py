"""Real proxies, stores and clients on a made-up network and a mock clock."""
