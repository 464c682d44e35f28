"""The jobs. Their public surface is the command line; no Python name in here is public."""

__all__: list[str] = []
