"""What every S3 request goes through: its signature, its body, XML and errors."""
