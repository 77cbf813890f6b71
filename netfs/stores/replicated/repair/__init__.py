"""Repair: bringing a backend that is stale or damaged up to date."""
