import os

from apache_beam.runners import runner

# Beam before 2.67 has this runner, but does not know it by its short name.
runner._RUNNER_MAP.setdefault("fnapirunner", "apache_beam.runners.portability.fn_api_runner.FnApiRunner")

# Tests run side by side, and the threads of NumPy's linear algebra would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
