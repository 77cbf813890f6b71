"""What a FolderStore does as one of a proxy's backends."""
