"""The command line, with one module for each command. Internal.

A command checks its arguments, calls `files` or `service`, and prints the outcome. Its docstring is
its help text. It imports its machinery inside the function, so that `--help` stays quick.
"""

import signal
import sys

# SIGHUP asks for a reload. Until the daemon has set its handler, the signal would end the process.
if sys.argv[1:2] == ["run"] and hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
