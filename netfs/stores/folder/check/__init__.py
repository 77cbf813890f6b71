"""``netfs check``: examines a stopped folder, and rebuilds its catalog."""
