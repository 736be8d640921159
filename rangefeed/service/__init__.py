"""The daemon, and all else that opens a socket or reads a clock. Internal.

`daemon.py` puts the parts together. `source_set.py` keeps a runner (`source_runner.py`) for each
configured source. A runner reads its link (`link_reader.py`, `links/`), takes turns with the others
(`scheduler.py`), and hands its products to `mqtt/`. `web/`, `metrics.py`, `status.py` and `logs.py`
report on all that.
"""
