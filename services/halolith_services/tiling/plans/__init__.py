"""From what a caller asks to a task that steps can run."""
