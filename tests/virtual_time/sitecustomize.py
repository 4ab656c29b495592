"""Python runs this first in each process that has this folder in PYTHONPATH. It joins the test's virtual clock."""

import os
import sys
import time

import patience
from virtual_clock import VARIABLE, VirtualClock

if VARIABLE in os.environ:
    clock = VirtualClock(os.environ[VARIABLE])
    time.monotonic, time.sleep = clock.monotonic, clock.sleep
if patience.VARIABLE in os.environ:
    sys.meta_path.insert(0, patience.PatientIio)
