"""Makes located frames of a simulated flight, as an exporter receives them."""

from rangefeed.pipeline.events import LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation


def located_frames(count, shape=(24, 32), **simulation):
    chunks = Simulation(Flight(shape), **simulation).chunks(count)
    pipeline = Pipeline("test", locates_frames=True, is_recording=True)
    events = [*pipeline.feed_bytes(b"".join(data for _, data in chunks)), *pipeline.finish()]
    return [event.frame for event in events if isinstance(event, LocatedFrame)]
