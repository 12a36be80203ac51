"""Tests run side by side, where idle BLAS threads would only spin against one another."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
