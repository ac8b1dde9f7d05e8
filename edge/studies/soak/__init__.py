"""Long checks of a real daemon: hours of signal with unruly subscribers, and kills at random moments."""
