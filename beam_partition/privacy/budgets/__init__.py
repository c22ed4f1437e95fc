"""Privacy budgets: their kinds, totals that several runs share, and the ledger that records what is spent."""
