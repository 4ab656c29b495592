"""The drivers' time-outs run on the real clock. With a virtual one, they must outlast all that an emulator computes."""

from importlib.machinery import PathFinder

VARIABLE = "SDR_SENSE_TEST_PATIENCE_MS"
"""Read by the emulator's SoapySDR module."""
EXTRA_MS = 30_000


def patient(set_timeout):
    """A stand-in for ``iio.Context.set_timeout``."""
    return lambda context, timeout_ms: set_timeout(context, timeout_ms + EXTRA_MS)


class PatientIio:
    """For ``sys.meta_path``. It changes ``iio`` on import, since some tests make that import fail."""

    @staticmethod
    def find_spec(name, path, _target=None):
        if name != "iio" or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_change(iio):
            execute(iio)
            iio.Context.set_timeout = patient(iio.Context.set_timeout)

        spec.loader.exec_module = execute_and_change
        return spec
