"""Helpers that know nothing of netfs but its errors."""
