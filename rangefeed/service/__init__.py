"""The daemon: its links, the broker, the page, metrics and logs. Internal."""
