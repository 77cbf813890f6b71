"""``netfs demo``: a throwaway fleet on loopback."""
