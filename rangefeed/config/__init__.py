"""Turns what a user types into checked settings. Internal.

Read in this order:

  settings      every key, with its type, default and bounds
  loader        merges the TOML file, environment variables and flags into those settings
  urls          HOST:PORT pairs, broker URLs and MQTT topic levels
  link_urls     the URLs of streams: UDP, RTP, TCP, SRT and RTSP
  credentials   passwords, tokens and TLS certificates
  changes       what a running daemon can reload, and how it notices a changed file
  errors        `UserError`, and keeping secrets out of messages
  text_files    text and TOML files in any usual encoding
"""
