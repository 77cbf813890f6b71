"""The content pool: files kept by digest, which names share through hard links."""
