"""Errors that a user can put right. The command line prints them without a traceback."""


class ReliabilityError(Exception):
    """A fault whose message names the cause and the remedy."""


class ConfigError(ReliabilityError):
    """The config or the command's arguments are wrong. Exit status 2."""


class InputError(ReliabilityError):
    """An input cannot be read, or is refused. Trying again does not help. Exit status 1."""


class WarehouseError(ReliabilityError):
    """The warehouse cannot be used as it is. Exit status 1."""


class WarehouseBusyError(WarehouseError):
    """Another process holds the warehouse. Worth trying again."""
