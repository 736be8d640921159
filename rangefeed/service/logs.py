"""The daemon's log: one line of text or JSON for each entry, with a rate limit on repeats.

Text from a stream may end up in a log line, so control characters are escaped. Passwords in URLs
are removed.
"""

import json
import logging
import sys
import time
import traceback
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import UTC, datetime

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.config.errors import printable, without_passwords
from rangefeed.config.settings import Log

_SUM_INTERVAL_S = 10.0
_MAX_DEVIATIONS = 1024
log = logging.getLogger("rangefeed")
_logged_bugs = BoundedDict[Hashable, None](1024)


class _Formatter(logging.Formatter):
    """Formats an entry as text or JSON. Its `fields` add keys such as `source` and `reason`."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        when, level = when.replace("+00:00", "Z"), record.levelname.lower()
        fields = getattr(record, "fields", {})
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            message, trace = without_passwords(record.getMessage()), without_passwords(trace)
            entry = {"time": when, "level": level, "message": message, **fields}
            return json.dumps(entry | ({"traceback": trace} if trace else {}))
        source = f"[{fields['source']}] " if "source" in fields else ""
        lines = [f"{when} {level:7} {source}{record.getMessage()}"]
        return "\n".join(map(printable, lines + [f"  {line}" for line in trace.splitlines()]))


def configure(settings: Log) -> None:
    """Sends the process's log to standard error, at the configured level and in its format."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(settings.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    log.setLevel(settings.level.upper())
    # These repeat what we report ourselves, or print a traceback for each bad request.
    for name in ("mqtt", "aiohttp.server"):
        logging.getLogger(name).setLevel(logging.DEBUG if settings.level == "debug" else 100)


def log_bug(error: BaseException, source: str | None = None) -> str:
    """Logs a programming error with its traceback, once for each source and line that raises.

    Returns a short text about the error, for a status message.
    """
    lines = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    if (bug := (source, type(error), *lines[-1:])) not in _logged_bugs:
        _logged_bugs[bug] = None
        fields = {"source": source} if source else {}
        log.error("internal error", exc_info=error, extra={"fields": fields})
    return f"internal error ({type(error).__name__}); the log has a traceback"


@dataclass(slots=True)
class _Repeats:
    """How often one kind of warning has repeated since it was last logged."""

    since: float
    fields: dict[str, object]
    text: str = ""
    count: int = 0


class RateLimitedLog:
    """Logs a source's first warning of each kind at once, and then a count every ten seconds."""

    def __init__(self) -> None:
        self._repeats: dict[Hashable, _Repeats] = {}
        self._deviations: set[tuple[str, str]] = set()

    def warn(self, reason: str, text: str, source: str | None = None, count: int = 1) -> None:
        """Logs or counts a warning. Those with the same `source` and `reason` are of one kind."""
        if repeats := self._repeats.get((source, reason)):
            repeats.text, repeats.count = text, repeats.count + count
            return
        fields: dict[str, object] = {"reason": reason, **({"source": source} if source else {})}
        self._repeats[source, reason] = _Repeats(time.monotonic(), fields)
        log.warning("%s: %s", reason, text, extra={"fields": fields | {"count": count}})

    def fault(self, source: str, fault: Fault) -> None:
        """Logs a fault with its advice. A harmless deviation from a standard is logged once."""
        if fault.reason is not Reason.DEVIATION:
            self.warn(fault.reason, f"{fault.detail}. {fault.reason.advice}", source, fault.count)
            return
        deviation = (source, fault.detail)
        if deviation not in self._deviations and len(self._deviations) < _MAX_DEVIATIONS:
            self._deviations.add(deviation)
            fields = {"source": source, "reason": fault.reason}
            log.info("%s: %s", fault.reason, fault.detail, extra={"fields": fields})

    def flush(self, everything: bool = False) -> None:
        """Logs the counts that are due, or all of them. Call it about once a second."""
        now = time.monotonic()
        for key, repeats in list(self._repeats.items()):
            if not everything and now - repeats.since < _SUM_INTERVAL_S:
                continue
            if not repeats.count:
                del self._repeats[key]
                continue
            log.warning(
                "%s: %d more in %.0f s, the last: %s",
                *(repeats.fields["reason"], repeats.count, now - repeats.since, repeats.text),
                extra={"fields": repeats.fields | {"count": repeats.count}},
            )
            repeats.since, repeats.count = now, 0
