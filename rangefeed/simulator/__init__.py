"""A synthetic flight over a small town, for the demo, the tests and the benchmarks. Internal.

The scene is known exactly, so whatever is decoded and located can be checked against the truth. The
stream is written with the encoders in `codecs`. In reading order:

    terrain               the scene, and a ray caster for it
    flight                the aircraft's path, and what its sensors see
    metadata, video       the ST 0601 packets and the H.264 pictures
    stream                all of those, as a transport stream
    other_sensors, nitf   collaborative sensors that are not boresighted, and their files
"""
