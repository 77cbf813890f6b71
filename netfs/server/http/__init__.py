"""HTTP/1.1, as far as the gateway and S3 share it."""
