"""`evokd fit --study`: threshold searches on simulated listeners, without sockets."""
