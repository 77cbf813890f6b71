"""The S3 frontend: a bucket is a top-level folder, and a key the name below it."""
