"""The commit log: how a commit becomes durable, takes effect, and is recovered."""
