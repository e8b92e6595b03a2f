"""For every process of the tests. Collecting garbage is half the cost of importing torch and Lightning."""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
