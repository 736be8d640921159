"""The command line, with one module for each command. Internal.

A command checks its arguments, calls `files` or `service`, and prints the outcome. Its docstring is
its help text. It imports its machinery inside the function, so that `--help` stays quick.
"""

import signal
import sys

# A reload that is asked for while the daemon's modules still load must not end it.
if sys.argv[1:2] == ["run"] and hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
