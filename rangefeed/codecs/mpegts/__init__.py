"""MPEG-2 transport streams (ISO/IEC 13818-1), as MISB ST 1402 uses them to carry video and KLV.

A transport stream (TS) interleaves several streams in packets of 188 bytes, each labelled with a
packet identifier (PID). Read the modules from the outside in:

    framing.py  finds the TS packets in a run of bytes
    demux.py    sorts them by PID, checks their continuity and joins their payloads
    psi.py      reads the tables that say what each PID carries
    pes.py      reads the PES packets of one PID, and the metadata cells inside them
    mux.py      writes all of those

`pipeline/ingest/transport.py` connects the readers.
"""
