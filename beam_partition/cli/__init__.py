"""The `beam-partition` command.

A command is a module with `add_arguments(parser)` and `run(args)`, which may return an exit code. It imports
Beam inside `run` or not at all, so that help and mistakes come back at once. Results go to standard output
with `print`, and messages to standard error with `console.say`.

`main` picks a module of `commands/`, and `options/` parses its options. `select` and `count` make a job,
which `jobs/` runs on threads, or on a Beam runner if any option of Beam's was given.
"""
