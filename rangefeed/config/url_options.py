"""The options after a URL's `?`: ours are taken, other programs' are noted, the rest refused."""

import difflib
import re
from urllib.parse import unquote

_OF_ANY = "timeout rw_timeout listen_timeout pkt_size"
# Of FFmpeg and srt-live-transmit. A stream comes through without any of them.
_OF_OTHERS = {
    "udp": f"""{_OF_ANY} fifo_size overrun_nonfatal reuse reuse_socket broadcast connect bitrate
        burst_bits localport local_port localaddr block dscp udplite_coverage rtcpport
        localrtpport localrtcpport write_to_source adapter iptos mcloop rcvbuf sndbuf""",
    "tcp": f"{_OF_ANY} send_buffer_size recv_buffer_size tcp_nodelay tcp_mss local_addr local_port",
    "srt": f"""{_OF_ANY} connect_timeout conntimeo peerlatency payload_size payloadsize transtype
        maxbw inputbw mininputbw oheadbw mss ffs fc ipttl iptos tlpktdrop nakreport lossmaxttl
        rcvbuf sndbuf recv_buffer_size send_buffer_size enforced_encryption enforcedencryption
        kmrefreshrate kmpreannounce snddropdelay minversion smoother congestion messageapi linger
        tsbpd tsbpdmode drifttracer retransmitalgo packetfilter ipv6only blocking adapter port""",
}
_SECRETS = {"passphrase", "streamid", "srt_streamid"}


class UrlOptions:
    def __init__(self, kind: str, query: str) -> None:
        self.notes: list[str] = []
        self._others = _OF_OTHERS[kind].split()
        self._ours: list[str] = []
        pairs = (option.partition("=") for option in query.split("&") if option)
        self._pairs = [(key, unquote(value)) for key, _, value in pairs]  # a + stays a +

    def every(self, *names: str) -> list[str]:
        self._ours += names
        return [value for key, value in self._pairs if key in names]

    def text(self, *names: str) -> str | None:
        return values[-1] if (values := self.every(*names)) else None

    def number(self, *names: str, default: int, least: int = 0, most: int) -> int:
        if (text := self.text(*names)) is None:
            return default
        if not (text.isdecimal() and len(text) < 12 and least <= int(text) <= most):
            raise ValueError(f"{names[0]} is a whole number from {least} to {most}")
        return int(text)

    def finish(self) -> tuple[str, ...]:
        """Call it once all of ours are taken. Returns what the user should be warned of."""
        ignored, follows_secret = [], False
        for key, _ in self._pairs:
            if key not in self._ours and key not in self._others:
                raise ValueError(self._refusal(key, follows_secret))
            ignored += [key] * (key not in self._ours)
            follows_secret |= key in _SECRETS
        if ignored:
            self.notes.append(f"these URL options are ignored: {', '.join(ignored)}")
        return tuple(self.notes)

    def _refusal(self, key: str, follows_secret: bool) -> str:
        near = difflib.get_close_matches(key, self._ours + self._others, n=1)
        hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(self._ours)}"
        if follows_secret:  # it may be the rest of that
            return f"unknown URL option; write an & in a value as %26, or else {hint}"
        return f"unknown URL option {re.split(r'[^a-zA-Z_-]', key)[0][:40]!r}; {hint}"
