"""A small client for etcd."""
