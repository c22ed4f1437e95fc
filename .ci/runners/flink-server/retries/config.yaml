# Retries for Flink 1. docs/deploy.md says when it is safe.
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.initial-backoff: 4s
restart-strategy.exponential-delay.attempts-before-reset-backoff: 8
