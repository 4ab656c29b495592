// The command line, which sets the air, the wiring and the faults. ../README.md explains each option.

#pragma once

#include <cstdio>
#include <string>
#include <vector>

namespace n210 {

enum class Wiring { ANTENNA, MIXER, LOOP };

// A carrier on the air.
struct User {
    double frequencyHz = 0;
    double levelDb = 0;  // This counts from the antenna's noise in 100 kHz.
    double onMs = 0;
    double periodMs = 0;  // A user without a period is always on.
};

// A stall of the host's data path. It holds RX samples back and loses none, while control goes on.
struct Hiccup {
    double lengthMs = 0;
    double periodMs = 0;
    double speed = 1e9;  // The backlog comes at this multiple of the sample rate, and so by default at once.
};

struct Options {
    std::vector<User> users;
    Wiring wiring = Wiring::ANTENNA;
    Hiccup hiccup;
    double noiseDbfsPerHz = -163;  // This is the antenna's noise at a gain of 0 dB.
    double dcLevelDb = 12;         // The DC spike is on the same scale as a user.
    double clockErrorPpm = 0;
    bool logsEvents = false;

    // Takes one word of the command line, and returns whether it is a valid option.
    bool take(const std::string &word) {
        const char *text = word.c_str();
        User user;
        if (std::sscanf(text, "user=%lf:%lf:%lf:%lf", &user.frequencyHz, &user.levelDb, &user.onMs, &user.periodMs)
            >= 2) {
            users.push_back(user);
        } else if (word == "rig=antenna") {
            wiring = Wiring::ANTENNA;
        } else if (word == "rig=mixer") {
            wiring = Wiring::MIXER;
        } else if (word == "rig=loop") {
            wiring = Wiring::LOOP;
        } else if (word == "log=1") {
            logsEvents = true;
        } else {
            return std::sscanf(text, "hiccup=%lf:%lf:%lf", &hiccup.lengthMs, &hiccup.periodMs, &hiccup.speed) >= 2
                || std::sscanf(text, "noise=%lf", &noiseDbfsPerHz) == 1
                || std::sscanf(text, "dc=%lf", &dcLevelDb) == 1
                || std::sscanf(text, "ppm=%lf", &clockErrorPpm) == 1;
        }
        return true;
    }
};

}  // namespace n210
