"""What the proxy and the cluster share: backends' health, and checked transfers."""
