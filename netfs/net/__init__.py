"""Addresses, sockets, TLS and time-outs, for the server and the clients."""
