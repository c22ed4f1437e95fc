"""From files, tables and Python rows to batches of (user, key) pairs.

An adapter finds the requested columns: files/ for files, and tables/ for data frames and Python rows. text/
splits a text into keys. rows_to_pairs.py then encodes each user and key as a byte string, which we call its
name, and drops or refuses bad rows. names/ has that encoding, and decides which spellings of an id are the
same user.

Privacy needs a row's pairs to depend only on that row, the options and the schema, so no type or dialect is
ever guessed from the rows. See docs/proofs/execution.md, "From rows to pairs".

Throughout, `role` is "user" or "key", and `kind` is a Python or an Arrow type.
"""
