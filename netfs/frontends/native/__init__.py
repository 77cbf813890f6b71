"""The frontend for netfs's own TCP protocol, which extends that of score.netfs."""
