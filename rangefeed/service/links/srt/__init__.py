"""SRT, as caller and as listener, on the system's libsrt."""
