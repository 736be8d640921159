"""The command line, one module a command. Internal."""

import signal
import sys

# A reload that is asked for while the daemon's modules still load must not end it.
if sys.argv[1:2] == ["run"] and hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
