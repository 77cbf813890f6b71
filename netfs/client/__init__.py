"""The client. Its logic is written once, and driven blocking or by trio."""
