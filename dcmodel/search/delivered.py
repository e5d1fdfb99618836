"""The pickled models that a cluster has sent to this process, by the token of their search."""

DELIVERED: dict[str, bytes] = {}
