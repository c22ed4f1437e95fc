"""Statistical tests of this package's own strategies, to catch a mechanism that leaks.

attack.py finds a lower bound on epsilon by running a strategy many times, which can show a leak only at an
unrealistically high delta. rare_events.py has the checks that can show one at a realistic delta. See
docs/proofs/audit.md. Nothing here knows of Beam.

Throughout, `risk` is the chance that a confidence bound is wrong, and a `share` is the privacy loss that was
seen as a fraction of what the plan accounts for, so that above 1 is a leak. The constants are round figures
that no benchmark chose: they trade the audit's time and memory against its power.
"""
