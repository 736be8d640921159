"""Events to the messages that users receive. Internal."""
