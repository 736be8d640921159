"""Turns a stream into its messages, decoded as a subscriber would decode them."""

from collections import defaultdict

import numpy as np

from rangefeed.codecs.faults import Fault
from rangefeed.geometry import geodesy
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.maker import NAMES, Product, ProductMaker, needs_located_frames
from rangefeed.simulator import terrain
from tests.support.peers import parse


def products(data, wanted=NAMES, **options):
    """Returns a list of messages for each product, and the faults' reasons under "faults"."""
    options = Options(**options)
    pipeline = Pipeline("uav", options, locates_frames=needs_located_frames(wanted, options))
    maker, made = ProductMaker(pipeline, wanted), defaultdict(list)
    for events in (pipeline.feed_bytes(data), pipeline.finish()):
        for item in (item for event in events for item in (event, *maker.make(event))):
            if isinstance(item, Fault):
                made["faults"].append(item.reason)
            elif isinstance(item, Product):
                made[item.name].append(parse(f"/{item.name}", item.encode()))
    return made


def cloud_as_ecef(message):
    latitude, longitude, height = message["origin"].values()
    axes = geodesy.enu_to_ecef(latitude, longitude)
    return np.asarray(message["points"], float) @ axes.T + geodesy.to_ecef(
        latitude, longitude, height
    )


def cloud_as_local(message):
    return terrain.to_local(cloud_as_ecef(message))
