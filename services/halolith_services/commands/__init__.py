"""The commands that need the servers' code. Each imports what is heavy only when it runs."""

from collections.abc import Callable

from halolith_services.commands.serve import serve
from halolith_services.commands.shard import shard
from halolith_services.commands.train import train

COMMANDS: list[Callable[..., None]] = [serve, shard, train]
