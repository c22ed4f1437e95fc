"""The state of a stream, and what ending a period does to it (docs/proofs/over-time.md, "A stream").

    arrivals.py   rows that wait for their period to end
    holdings.py   a user shard: the keys that each user holds, and how a period changes their weights
    key_sums.py   a key shard: each key's weights, and the random choice of which keys a period releases

Nothing here knows of Beam. graph/stream/ keeps these objects in Beam's state.
"""
