"""Bytes to typed values and back, with one standard to a module. None of it is public API.

A codec knows its wire format and nothing of sockets, files or clocks. It reads leniently and writes
strictly, checks a declared size before it allocates, and reports what is wrong as a `Fault`.

To learn how range imagery is sent, read these in order:

    faults, limits    how a problem is reported, and what a stream may ask for
    klv               keys, BER lengths, local sets and the CRC: what every MISB set is made of
    splitter          a byte stream to checked KLV packets
    st1201            floats as integers (IMAPB)
    st1303            arrays of them
    st1002_section    one strip of a range image, with a worked example in bytes
    st1002            the local set that carries the strips
    st1202            the homography from the range image to the video

The others can be read when they are needed:

    fields                     the value formats in the tag tables of the next three
    st0601, st1107, eg0104     where the sensor is, and where it looks
    st1010                     the uncertainty of those values
    st0102                     security markings
    st1601, rsm                geo-registration, and the replacement sensor model
    pcap, ip, rtp, fec         what carries a transport stream
    mpegts/, video/            the transport stream, and the headers of its video
"""
