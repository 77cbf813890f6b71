"""ClusterStore: content spread over backends, with its catalog in etcd."""
