"""Backups of a live server into a served folder, and restores from one."""
