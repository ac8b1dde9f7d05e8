"""The wire's stated limits, and the default endpoints."""

WIRE_VERSION = 1

DEFAULT_SAMPLES = "tcp://127.0.0.1:26214"
DEFAULT_PUBLISH = "tcp://127.0.0.1:26215"
DEFAULT_CONTROL = "tcp://127.0.0.1:26216"

MAX_BLOCK_SAMPLES = 65_536  # a quarter of a second at 262,144 Hz
MAX_CHANNELS = 280  # the most that a BioSemi has
MIN_SAMPLE_RATE_HZ = 64  # the least that holds an eACC
MAX_SAMPLE_RATE_HZ = 1_048_576  # four times the papers' highest
MAX_SAMPLE_INDEX = 2**53  # exact in a double, and so in JavaScript and Matlab
MAX_HEADER_BYTES = 64 * 1024  # room for every channel's name
MAX_SAMPLE_FRAME_BYTES = 20 * 1024**2  # the longest block, of 80 channels
MAX_REQUEST_BYTES = 256 * 1024  # far over the largest plan
MAX_BODY_BYTES = 64 * 1024**2  # the results of the largest plan on a whole cap
