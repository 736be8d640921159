"""The links that carry a stream to the daemon, and from `replay` and `simulate`."""
