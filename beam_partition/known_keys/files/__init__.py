"""Reading --known-keys: an earlier output, or any list of keys. known_files.py is the entry point."""
