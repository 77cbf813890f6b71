"""The vocabulary that every layer shares: the Store interfaces, records and names."""
