"""The public transforms, one in each file. The Beam steps that they are made of are in graph/.

A selection has three steps, and each is also a transform of its own:

    bound_contributions.py   each user keeps a limited number of keys
    weigh_contributions.py   each user spreads one unit of weight over those keys
    select_weighted.py       a key's total weight sets its chance of release, by the SNAPS curve

Most jobs want all the steps in one transform, which can also repeat them in rounds:

    select_partitions.py     keys
    count_partitions.py      keys, with noisy counts of their users
    select_over_time.py      keys, period by period

These use a selection's keys afterwards:

    keep_selected.py         keeps the rows of released keys
    generalize.py            gives each row its finest released key
    write_text_file.py       writes lines to one file
"""
