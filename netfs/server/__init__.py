"""The TCP front: one connection loop in front of any Store."""
