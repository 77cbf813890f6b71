"""The places that hold a tree: a local folder, a netfs server, S3 and memory."""
