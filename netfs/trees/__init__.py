"""Trees of files in folders, in memory, in netfs and in S3, and moving them around."""
