"""Names for the shell to complete. They come from this install, since a key press cannot wait for a server."""

from halolith.calls.embedded import installed_names


def models(incomplete: str) -> list[str]:
    return [name for name in installed_names("models") if name.startswith(incomplete)]


def nodes(incomplete: str) -> list[str]:
    """Where none fits, the shell offers files."""
    return [name for name in installed_names("nodes") if name.startswith(incomplete)]
