"""Where the electrodes lie, and a cortical response across them."""
