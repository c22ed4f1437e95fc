"""Budgets: their kinds, the totals that several runs draw on, and the ledger that keeps count."""
