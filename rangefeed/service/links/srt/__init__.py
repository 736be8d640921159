"""Receives and sends SRT (Secure Reliable Transport), as caller or listener, through libsrt.

SRT runs over UDP. The receiver holds each message for a fixed latency, asks meanwhile for lost
packets to be sent again, and drops those that come too late. libsrt does all that in its own
threads. Read link.py for a source, sockets.py for the calls into libsrt, and library.py for its
constants and loading. sender.py sends.
"""
