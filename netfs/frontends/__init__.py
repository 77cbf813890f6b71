"""Frontends turn the requests of one protocol into calls on a Store."""
