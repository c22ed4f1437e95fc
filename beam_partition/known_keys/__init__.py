"""Known keys: keys that are already public, read from any source and matched to the keys of the data.

files/ reads them for the command, and given.py takes them from the Python API. Both find the key's columns
with key_columns.py, and warn of a suspicious list with doubts.py. Each known key then enters the engine as
the one row of a made-up user (placeholders.py).
"""
