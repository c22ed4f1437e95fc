"""What follows a selection: noisy counts, the estimate of coverage, and the summary that reports them."""
