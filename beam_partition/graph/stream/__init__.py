"""The Beam steps of SelectOverTime. They keep the objects of engine/stream/ in Beam's state.

    rows ──> dated_rows.py ──> user_shards.py ──> key_shards.py ──> released keys
                   │                ^
                   └──> clock.py ───┘

The clock decides when a period has ended, and tells the user shards. settings.py has the caller's arguments,
calendar.py turns times into periods, letters.py says what travels between the steps, and wiring.py joins
them. shard_state.py has what both kinds of shard share. parent_shards.py adds a last step for several sets of
keys.
"""
