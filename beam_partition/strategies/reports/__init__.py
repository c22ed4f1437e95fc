"""Reports of what a plan does and guarantees: as text, as JSON, and as events for Google's dp_accounting."""
