"""The default strategy, `auto`. Start at branches.py, which builds its plan from the other files."""
