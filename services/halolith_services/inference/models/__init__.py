"""The built-in models. Each names its settings and its recipe here, and imports torch only to run."""
