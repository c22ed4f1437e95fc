"""Known keys: public keys from any source, matched to the keys of the data.

The command's come from files/, and those of the Python API from given.py. Both find the key's columns with
key_columns.py, warn through doubts.py, and hand the keys to the engine as in placeholders.py.
"""
