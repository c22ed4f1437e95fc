"""Running a plan, with no Beam.

Users are divided among user shards, and keys among key shards (layout.py). A user shard holds its users' rows
as a block (blocks.py). In each step of the plan (steps.py), user shards send each key's summed weight to the
key shards, which send feedback back (nodes.py, routing.py), until keys are released (released.py).
threads.py and one_block.py run these steps in one process, and the package graph/ runs them on Beam.
"""
