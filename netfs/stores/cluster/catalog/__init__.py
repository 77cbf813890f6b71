"""What a cluster keeps in etcd, and how that is read and written."""
