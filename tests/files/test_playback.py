import itertools

from rangefeed.codecs import fec, rtp
from rangefeed.files import playback
from rangefeed.service.recorder import Recorder
from tests.support.streams import cut, flight, transport


def test_a_loop_sends_recorded_fec_only_in_its_first_round_and_replay_can_repair(tmp_path, caplog):
    payloads, encoder = cut(transport(flight(40))), fec.FecEncoder(4, 4)
    media = [rtp.encode(payload, number, 0) for number, payload in enumerate(payloads)]
    sent = [out for datagram in media for _, out in encoder.add(datagram) if out != media[20]]
    recorder = Recorder(tmp_path, 10**7, ["a"])
    recorder.add("a", sent)
    recorder.close()

    count = len(sent) + len(media) - 1
    looped = [datagram for _, datagram in itertools.islice(playback.looped(str(tmp_path)), count)]
    assert looped[: len(sent)] == sent
    numbers = [rtp.parse(datagram).sequence - len(media) for datagram in looped[len(sent) :]]
    assert numbers == [number for number in range(len(media)) if number != 20]
    assert "add ?fec=on" in caplog.text
    assert [payload for _, payload in playback.once(str(tmp_path), as_captured=False)] == payloads
