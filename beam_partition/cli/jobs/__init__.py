"""Running `select` and `count`.

job.py describes a job, and launch.py starts it: on threads with local_job.py, or on a Beam runner with
beam_job.py. The other files deal with particular runners.
"""
