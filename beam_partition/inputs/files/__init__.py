"""The command's input: finding files, deciding how to read them, and reading them.

listing.py finds the files that hold a table's current rows. schema.py decides the table's columns and types
from their schemas and headers, before any row is seen. reading.py then reads the rows, through formats/.
"""
