"""`evokd bench`: how fast this box runs the engine, the daemon and `analyze`, beside other software."""
