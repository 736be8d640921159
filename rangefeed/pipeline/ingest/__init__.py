"""The first stage: from datagrams or file chunks to checked KLV packets and video frame headers.

    datagrams ─► RTP, if any ─┬─► MPEG-TS ─► PES of each PID ─┬─► video ─► VideoFrame, KeyFrame
                              │                               └─► cells, if any ─┐
                              └─► bare KLV ──────────────────────────────────────┴─► KlvPacket

No layer is configured: each is recognised from the bytes. Read the modules in this order:

    ingested.py         what comes out
    reader.py           `SourceReader`, which drives all the rest
    encapsulation.py    tells MPEG-TS from bare KLV
    depacketizer.py     recognises RTP and takes it off
    jitter_buffer.py    puts RTP packets in order
    fec_decoder.py      rebuilds lost ones from parity
    transport.py        routes each PID of a transport stream
    video_stream.py     a PID that carries video
    metadata_stream.py  a PID that carries KLV, and the reader of any run of KLV bytes
    checksums.py        checks each set, and tells a faulty producer from a faulty link
    klv_sets.py         the sets that we know, for the stages that follow
"""
