"""What others do to a served folder, and the files that must give way."""
