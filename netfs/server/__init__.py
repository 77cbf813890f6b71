"""Listening, admission, limits and shutdown, for any frontend and any Store."""
