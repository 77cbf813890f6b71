"""The two-way sync: its state, its merge and its steps."""
