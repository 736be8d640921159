"""The daemon's HTTP side: metrics and probes, the locate API, and the operator's page.

All of it observes the sources' pipelines, and none of it takes part in publishing. Read in order:

    http_server     The routes, the access token and the page's static files.
    frame_cache     Recent range frames, within one budget of bytes for all sources.
    history         What is kept of each source: its cached frames, tracks, faults and warnings.
    api_models      The API's requests and responses, and its OpenAPI document.
    locate_api      From a request to a cached frame, and from a pixel of it to the ground.
    wire            The binary messages that the page is sent.
    live            The WebSocket that sends them, and the session that its viewers share.
    video_panel     Video key frames as JPEG, paired with range frames for the overlay.
    page_requests   The page's other requests: pause, step and mark.
    static/         The page itself. Start at main.js.

Routes under `/api/` are a stable interface. Those under `/ui/` serve the page only, and may change
in any release. Where a setting or a response says "held", as `held_bytes` does, the code says
"cached".
"""
