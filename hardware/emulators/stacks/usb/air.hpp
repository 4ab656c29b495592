// The air, as an 8-bit receiver with given settings hears it.
//
// Rendering has to keep up with 20 MS/s inside the driver's own thread, so nearly everything comes from tables. Noise
// is read from random places in one long table, and each signal is a loop that is computed once for each tuning.

#pragma once

#include "host.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdint>
#include <map>
#include <random>
#include <sstream>
#include <tuple>
#include <utility>
#include <vector>

namespace fakeusb {

using Sample = std::complex<float>;

constexpr int SAMPLE_BYTES = 2;  // I and Q have one byte each.

inline double powerFromDb(double db) { return std::pow(10, db / 10); }

// The noise figure of a receiver whose later stages matter less as the gain in front of them rises (Friis's formula).
inline double cascadedNoiseFigureDb(double frontNoiseFigureDb, double frontGainDb, double laterNoiseFigureDb) {
    return 10 * std::log10(powerFromDb(frontNoiseFigureDb) + powerFromDb(laterNoiseFigureDb - frontGainDb));
}

// Everything about a receiver that shapes its samples.
struct Settings {
    double centerHz;
    double rateHz;
    double filterWidthHz;
    int filterOrder;
    double gainDb;
    double noiseFigureDb;
    double fullScaleDbm;  // This power fills the converter at a gain of 0 dB.
    double dcSteps;       // This offset, in steps of the converter, is added to both I and Q.

    bool operator==(const Settings &) const = default;

    // The share of the power at this offset from the centre that passes the channel filter, a Butterworth low-pass.
    double passes(double offsetHz) const { return 1 / (1 + std::pow(2 * offsetHz / filterWidthHz, 2 * filterOrder)); }
};

// An unscaled radix-2 transform in place. The size must be a power of two.
inline void inverseFft(std::vector<Sample> &values) {
    const int size = values.size();
    int reversed = 0;
    for (int i = 1; i < size; i++) {
        // Adding one with the carry running downwards keeps `reversed` equal to i with its bits in reverse order.
        int bit = size / 2;
        while (reversed & bit) {
            reversed ^= bit;
            bit /= 2;
        }
        reversed |= bit;
        if (i < reversed) std::swap(values[i], values[reversed]);
    }
    for (int half = 1; half < size; half *= 2) {
        for (int k = 0; k < half; k++) {
            const Sample twiddle = std::polar(1.f, float(M_PI * k / half));
            for (int i = k; i < size; i += 2 * half) {
                const Sample odd = values[i + half] * twiddle;
                values[i + half] = values[i] - odd;
                values[i] += odd;
            }
        }
    }
}

class Air {
public:
    // Samples are rendered in blocks that begin at multiples of this number. A signal is on or off for a whole block.
    static constexpr int BLOCK_SAMPLES = 512;

    Air() : _white(WHITE_VALUES) {
        std::normal_distribution<float> normal;
        for (float &value : _white) value = normal(_random);
        std::stringstream list(variable("FAKEUSB_AIR"));
        for (std::string item; std::getline(list, item, ',');) {
            Signal signal;
            const int fields = std::sscanf(item.c_str(), "%lf:%lf:%lf:%lf:%lf", &signal.centerHz, &signal.widthHz,
                                           &signal.powerDbm, &signal.periodS, &signal.onS);
            if (fields >= 3) _signals.push_back(signal);
        }
    }

    // Writes `count` samples of one block in offset binary. The first has the number `first` and was heard at `timeS`.
    void render(const Settings &settings, long first, double timeS, int count, uint8_t *out) {
        const double squaredStepsPerMw =
            double(MID_SCALE_STEPS) * MID_SCALE_STEPS * powerFromDb(settings.gainDb - settings.fullScaleDbm);
        float steps[2 * BLOCK_SAMPLES];
        fillWithNoise(settings, squaredStepsPerMw, steps);
        for (size_t index = 0; index < _signals.size(); index++) {
            const Signal &signal = _signals[index];
            if (!signal.isOn(timeS)) continue;
            const std::vector<Sample> &loop = loopOf(index, settings);
            if (loop.empty()) continue;
            const float amplitude = std::sqrt(powerFromDb(signal.powerDbm) * squaredStepsPerMw);
            const float *values = reinterpret_cast<const float *>(&loop[first % LOOP_SAMPLES]);
            for (int i = 0; i < 2 * count; i++) steps[i] += amplitude * values[i];
        }
        for (int i = 0; i < 2 * count; i++) out[i] = int(std::min(std::max(steps[i], 0.f), TOP_STEP));
        if (_stamped && count >= STAMP_BITS) stamp(timeS, out);
    }

private:
    static constexpr int MID_SCALE_STEPS = 128;
    static constexpr float TOP_STEP = 255;
    static constexpr float CONVERTER_NOISE_STEPS = 0.4f;  // This is an RMS value, and does not depend on the gain.
    static constexpr double THERMAL_NOISE_DBM_PER_HZ = -174;

    static constexpr int WHITE_VALUES = 1 << 20;
    static constexpr int FILTER_TAPS = 25;
    static constexpr int FILTER_DESIGN_POINTS = 256;  // The filter's response is sampled at this many frequencies.

    static constexpr int LOOP_SAMPLES = 1 << 14;
    static_assert(LOOP_SAMPLES % BLOCK_SAMPLES == 0, "a block must not straddle the end of a loop");
    static constexpr double REACH_RATES = 1.5;      // A signal that is more sample rates off the centre is not heard.
    static constexpr double PHASE_STEP_RAD = 1e-3;  // A random 32-bit number of these is a uniformly random phase.

    // A stamp is the monotonic time in microseconds, under a marker by which a reader can find it.
    static constexpr int STAMP_BITS = 64;
    static constexpr int STAMP_TIME_BITS = 40;
    static constexpr uint64_t STAMP_MARKER = 0xB5E3A1;

    using Taps = std::array<float, FILTER_TAPS>;

    struct Signal {
        double centerHz = 0;
        double widthHz = 0;
        double powerDbm = 0;
        double periodS = 0;  // A signal without a period is always on.
        double onS = 0;

        bool isOn(double timeS) const { return periodS == 0 || std::fmod(unixS(timeS), periodS) < onS; }
    };

    // Fills a whole block with filtered noise from the antenna and the receiver, the converter's noise and the offset.
    void fillWithNoise(const Settings &settings, double squaredStepsPerMw, float *steps) {
        const double noiseFactor = powerFromDb(settings.noiseFigureDb) + powerFromDb(_antennaNoiseDb);
        const double noiseMw = noiseFactor * powerFromDb(THERMAL_NOISE_DBM_PER_HZ) * settings.rateHz;
        // The sum of two stretches of the table practically never repeats. Each gives half the power of I and of Q.
        const float sigma = std::sqrt(noiseMw * squaredStepsPerMw / 4);
        const float *one = someWhiteNoise();
        const float *other = someWhiteNoise();
        const float *converter = someWhiteNoise();
        float unfiltered[2 * (BLOCK_SAMPLES + FILTER_TAPS)];
        for (int i = 0; i < 2 * (BLOCK_SAMPLES + FILTER_TAPS); i++) unfiltered[i] = sigma * (one[i] + other[i]);

        const Taps taps = noiseFilter(settings);
        const float dcSteps = settings.dcSteps;
        for (int i = 0; i < 2 * BLOCK_SAMPLES; i++) {
            float value = CONVERTER_NOISE_STEPS * converter[i] + dcSteps + MID_SCALE_STEPS;
            // The compiler vectorizes the outer loop only once this one is unrolled.
#pragma GCC unroll FILTER_TAPS
            for (int tap = 0; tap < FILTER_TAPS; tap++) value += taps[tap] * unfiltered[i + 2 * tap];
            steps[i] = value;
        }
    }

    // The stretch is longer than a block with the filter's margin.
    const float *someWhiteNoise() { return &_white[_random() % (WHITE_VALUES - 4 * BLOCK_SAMPLES)]; }

    // The taps that give white noise the shape of the channel filter, with its two nearest aliases.
    const Taps &noiseFilter(const Settings &settings) {
        const double rateHz = settings.rateHz;
        const auto [entry, isNew] = _noiseFilters.try_emplace({rateHz, settings.filterWidthHz});
        Taps &taps = entry->second;
        if (!isNew) return taps;
        for (int point = -FILTER_DESIGN_POINTS / 2; point < FILTER_DESIGN_POINTS / 2; point++) {
            const double offsetHz = point * rateHz / FILTER_DESIGN_POINTS;
            const double power =
                settings.passes(offsetHz) + settings.passes(offsetHz - rateHz) + settings.passes(offsetHz + rateHz);
            for (int tap = 0; tap < FILTER_TAPS; tap++) {
                const double phaseRad = 2 * M_PI * point * (tap - FILTER_TAPS / 2) / FILTER_DESIGN_POINTS;
                taps[tap] += std::sqrt(power) * std::cos(phaseRad) / FILTER_DESIGN_POINTS;
            }
        }
        return taps;
    }

    // One period of a signal of unit power, filtered and aliased. It is empty if the signal is out of reach.
    const std::vector<Sample> &loopOf(size_t index, const Settings &settings) {
        const auto [entry, isNew] =
            _loops.try_emplace({index, settings.centerHz, settings.rateHz, settings.filterWidthHz});
        std::vector<Sample> &loop = entry->second;
        const double offsetHz = _signals[index].centerHz - settings.centerHz;
        const double halfWidthHz = _signals[index].widthHz / 2;
        if (!isNew || std::abs(offsetHz) - halfWidthHz >= REACH_RATES * settings.rateHz) return loop;

        const double binHz = settings.rateHz / LOOP_SAMPLES;
        const long lowBin = std::lround((offsetHz - halfWidthHz) / binHz);
        const long highBin = std::lround((offsetHz + halfWidthHz) / binHz);
        loop.resize(LOOP_SAMPLES);
        for (long bin = lowBin; bin <= highBin; bin++) {
            const double amplitude = std::sqrt(settings.passes(bin * binHz) / (highBin - lowBin + 1));
            const long aliasedBin = bin & (LOOP_SAMPLES - 1);
            loop[aliasedBin] += Sample(std::polar(amplitude, _random() * PHASE_STEP_RAD));
        }
        inverseFft(loop);
        return loop;
    }

    // Puts the stamp, lowest bit first, into the lowest bit of I of the first samples.
    static void stamp(double timeS, uint8_t *out) {
        const uint64_t timeUs = uint64_t(timeS * 1e6) % (1ull << STAMP_TIME_BITS);
        const uint64_t bits = (STAMP_MARKER << STAMP_TIME_BITS) | timeUs;
        for (int i = 0; i < STAMP_BITS; i++) {
            uint8_t &inPhase = out[SAMPLE_BYTES * i];
            inPhase = (inPhase & ~1) | ((bits >> i) & 1);
        }
    }

    const bool _stamped = std::getenv("FAKEUSB_STAMPS") != nullptr;
    const double _antennaNoiseDb = std::stod(variable("FAKEUSB_NOISE_DB", "6"));
    std::mt19937 _random{std::random_device{}()};
    std::vector<float> _white;
    std::vector<Signal> _signals;
    std::map<std::tuple<size_t, double, double, double>, std::vector<Sample>> _loops;
    std::map<std::pair<double, double>, Taps> _noiseFilters;
};

}  // namespace fakeusb
