"""Bytes to messages and back, with no I/O. ``docs/protocol.rst`` is the reference."""
