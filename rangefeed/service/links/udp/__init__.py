"""UDP sockets, in and out."""
