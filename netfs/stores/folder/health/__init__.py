"""Whether a folder works: its disk, its state files, and when writes are off."""
