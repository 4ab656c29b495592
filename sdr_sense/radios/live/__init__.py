"""Physical radios: the Pluto through pyadi-iio, and others through SoapySDR."""
