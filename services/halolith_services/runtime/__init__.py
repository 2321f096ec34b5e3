"""What every server shares: starting, stopping, health, errors and limits."""
