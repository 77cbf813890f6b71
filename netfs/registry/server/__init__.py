"""The registry's side on a server: requests, permissions and accounting."""
