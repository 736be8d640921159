"""Turns the pipeline's events into the messages that users receive. Internal.

A product is one kind of message, published on a topic of its own. In reading order:

    messages, geo_messages       the models, from which the published JSON Schemas are made
    maker                        which products each event gives
    geo_fields, range_messages   fill in the models' fields
    cbor, payload                a message with arrays, as bytes
    summary, packed, preview     a range image's statistics, its compressed form and its picture
    event_counts                 tallies for the metrics and the summaries
"""
