// What the emulated USB radios take from the process that they live in: its variables, its clock and a trace file.

#pragma once

#include <chrono>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>

namespace fakeusb {

using Seconds = std::chrono::duration<double>;

inline std::string variable(const char *name, const char *otherwise = "") {
    const char *given = std::getenv(name);
    return given ? given : otherwise;
}

// Every time in this library is on the monotonic clock, unless its name says Unix.
inline double nowS() { return Seconds(std::chrono::steady_clock::now().time_since_epoch()).count(); }

inline const double UNIX_OFFSET_S = Seconds(std::chrono::system_clock::now().time_since_epoch()).count() - nowS();

inline double unixS(double timeS) { return timeS + UNIX_OFFSET_S; }

// Returns at once if the duration is not positive.
inline void sleepS(double durationS) { std::this_thread::sleep_for(Seconds(durationS)); }

// Appends a line, headed by the Unix time, to the file that FAKEUSB_TRACE names.
[[gnu::format(printf, 1, 2)]] inline void trace(const char *format, ...) {
    static FILE *const file = std::fopen(variable("FAKEUSB_TRACE").c_str(), "a");
    if (!file) return;
    char text[256];
    va_list values;
    va_start(values, format);
    std::vsnprintf(text, sizeof text, format, values);
    va_end(values);
    std::fprintf(file, "%.6f %s\n", unixS(nowS()), text);
    std::fflush(file);
}

}  // namespace fakeusb
