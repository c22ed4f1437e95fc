"""The Python API's input: data frames, Arrow tables and Python rows."""
