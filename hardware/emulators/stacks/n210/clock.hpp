// The radio's time, and the log of what happened when.

#pragma once

#include <time.h>

#include <cstdint>
#include <cstdio>
#include <limits>
#include <map>
#include <string>

namespace n210 {

// A time in cycles of the master clock. It counts from power-up, unless its name says that it is a timestamp.
using Tick = int64_t;

constexpr double MASTER_CLOCK_HZ = 100e6;
constexpr Tick NS_PER_TICK = 10;
constexpr Tick TICKS_PER_US = 100;
constexpr int64_t NS_PER_S = 1'000'000'000;
constexpr Tick NEVER = std::numeric_limits<Tick>::max();

// Timestamps cross the wire as two words.
inline uint32_t highWord(Tick timestamp) { return timestamp >> 32; }
inline uint32_t lowWord(Tick timestamp) { return timestamp; }
inline Tick joinWords(uint32_t high, uint32_t low) { return (Tick(high) << 32) | low; }

class Clock {
public:
    explicit Clock(double errorPpm) : _speed(1 + errorPpm / 1e6), _powerUpUnixNs(hostUnixNs()) {}

    // The emulation has got this far. It follows the host's time, and lags it while this process is stalled.
    Tick now() const { return _now; }
    void advanceTo(Tick time) { _now = time; }

    Tick hostNow() const { return fromUnixNs(hostUnixNs()); }
    Tick fromUnixNs(int64_t unixNs) const { return (unixNs - _powerUpUnixNs) * _speed / NS_PER_TICK; }
    double unixS(Tick time) const { return _powerUpUnixNs / 1e9 + time / MASTER_CLOCK_HZ / _speed; }

    // Timestamps are what UHD sees. They differ from the time since power-up once UHD has set them.
    Tick timestampOf(Tick time) const { return time + _timestampOffset; }
    Tick timeOf(Tick timestamp) const { return timestamp - _timestampOffset; }
    void setTimestamp(Tick timestamp) { _timestampOffset = timestamp - _now; }

private:
    static int64_t hostUnixNs() {
        timespec time;
        clock_gettime(CLOCK_REALTIME, &time);
        return time.tv_sec * NS_PER_S + time.tv_nsec;
    }

    const double _speed;
    const int64_t _powerUpUnixNs;
    Tick _now = 0;
    Tick _timestampOffset = 0;
};

class Log {
public:
    Log(const Clock &clock, bool printsEvents) : _clock(clock), _printsEvents(printsEvents) {}

    // Counts an event, and prints it with its Unix time if events are printed.
    void event(const char *name, double value = 0) {
        _counters[name]++;
        if (_printsEvents) std::printf("%.6f %s %.1f\n", _clock.unixS(_clock.now()), name, value);
    }

    long &counter(const char *name) { return _counters[name]; }

    void printCounters() const {
        for (const auto &[name, count] : _counters) std::printf(" %s=%ld", name.c_str(), count);
    }

private:
    const Clock &_clock;
    const bool _printsEvents;
    std::map<std::string, long> _counters;
};

}  // namespace n210
