"""Which types a user or a key may have, and how each value is encoded as a byte string, its "name"."""
