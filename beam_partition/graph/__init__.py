"""The Beam steps that carry the engine's blocks and messages through shuffles.

To follow a row from a file to its release, read in this order:

    read_files.py     files to batches of (user, key) pairs, for the command
    sizing.py         how many shuffles the graph gets, which is settled before any row is seen
    sharding.py       rows to batches, and batches to the shards of their users
    make_layout.py    draws the run's random secret and picks the number of shards, before sharding
    registration.py   gathers each user's rows, sends key names to their shards, and runs auto's survey
    rounds.py         in each step, sends summed weights to the key shards, and their feedback back
    after_rounds.py   counts and coverage, if the plan has them
    publish.py        released keys, in sorted groups
    write_files.py    keys to files, for the command

For small input, one_worker.py does the work of registration.py, rounds.py and after_rounds.py in one step.
shuffles.py says how a step is written, and parts.py how its output is cut into small elements.
"""
