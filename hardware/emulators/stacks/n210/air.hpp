// Noise and carriers, from which the receiver and the rig make their samples.
//
// Rendering has to keep up with 25 MS/s, so noise is read from random places in tables, a block at a time.
// Amplitudes on the air are in units of the antenna's noise in 1 Hz.

#pragma once

#include "clock.hpp"
#include "options.hpp"
#include "registers.hpp"

#include <array>
#include <cmath>
#include <complex>
#include <random>
#include <vector>

namespace n210 {

using Sample = std::complex<float>;

constexpr int BLOCK_SAMPLES = 512;
constexpr int TONE_LANES = 8;  // A tone is computed this many samples at a time, so that the compiler vectorizes it.
static_assert(BLOCK_SAMPLES % TONE_LANES == 0, "a tone is written up to the next multiple of its lanes");

using Block = std::array<Sample, BLOCK_SAMPLES>;

// The times of the samples in a block, which need not be full.
struct Span {
    Tick start;
    int ticksPerSample;
    int samples;
};

// The amplitude of a carrier that is this far over the antenna's noise in 100 kHz.
inline double carrierAmplitude(double levelDb) {
    constexpr double REFERENCE_WIDTH_DB_HZ = 50;
    return amplitudeFromDb(levelDb + REFERENCE_WIDTH_DB_HZ);
}

inline bool isOn(const User &user, double unixS) {
    return user.periodMs == 0 || std::fmod(unixS * 1e3, user.periodMs) < user.onMs;
}

// The phase follows from the time alone, so a tone is continuous from one block to the next.
inline void addTone(Block &block, Span span, double offsetHz, double amplitude) {
    const double startTurns = std::fmod(offsetHz * span.start / MASTER_CLOCK_HZ, 1);
    const double stepRad = 2 * M_PI * offsetHz * span.ticksPerSample / MASTER_CLOCK_HZ;
    const std::complex<double> step = std::polar(1., stepRad);
    const Sample stride(std::polar(1., TONE_LANES * stepRad));
    std::complex<double> phasor = std::polar(amplitude, 2 * M_PI * startTurns);
    Sample lanes[TONE_LANES];
    for (Sample &lane : lanes) {
        lane = Sample(phasor);
        phasor *= step;
    }
    for (int i = 0; i < span.samples; i += TONE_LANES) {
        for (int lane = 0; lane < TONE_LANES; lane++) {
            block[i + lane] += lanes[lane];
            lanes[lane] *= stride;
        }
    }
}

// One tap, `delay` samples from the middle, of the filter whose response is sampled at this many frequencies.
// The response is even, and takes its frequency in units of the sample rate.
template <typename Response>
float filterTap(Response response, int delay, int points) {
    float tap = 0;
    for (int point = 0; point < points; point++) {
        const double offset = (point + 0.5) / points - 0.5;
        tap += response(offset) * std::cos(2 * M_PI * offset * delay) / points;
    }
    return tap;
}

// Each method returns a block's worth of noise that has unit power before any filter.
class Noise {
public:
    Noise() : _white(TABLE_SAMPLES + BLOCK_SAMPLES) {
        std::normal_distribution<float> normal(0, std::sqrt(0.5));
        for (Sample &sample : _white) sample = {normal(_random), normal(_random)};
        for (int halfBands = 0; halfBands <= Resampler::MOST_HALF_BANDS; halfBands++) {
            // In units of the sample rate, the shape hardly depends on the CIC's ratio.
            _decimated[halfBands] = filtered(Resampler(1, halfBands));
        }
    }

    const Sample *white() { return &_white[anywhere()]; }
    const Sample *decimated(const Resampler &decimator) { return &_decimated[decimator.halfBands()][anywhere()]; }

private:
    static constexpr int SEED = 1;
    static constexpr int TABLE_SAMPLES = 1 << 18;
    static constexpr int MARGIN_SAMPLES = 10;  // The filter reaches this far to each side.
    static constexpr int DESIGN_POINTS = 128;

    int anywhere() { return MARGIN_SAMPLES + _random() % (TABLE_SAMPLES - 2 * MARGIN_SAMPLES); }

    std::vector<Sample> filtered(const Resampler &decimator) const {
        const auto withAlias = [&](double offset) {
            return std::hypot(decimator.response(offset), decimator.response(1 - std::fabs(offset)));
        };
        const int size = _white.size();
        std::vector<Sample> table(size);
        for (int delay = -MARGIN_SAMPLES; delay <= MARGIN_SAMPLES; delay++) {
            const float tap = filterTap(withAlias, delay, DESIGN_POINTS);
            for (int i = MARGIN_SAMPLES; i < size - MARGIN_SAMPLES; i++) table[i] += tap * _white[i + delay];
        }
        return table;
    }

    std::mt19937 _random{SEED};
    std::vector<Sample> _white;
    std::vector<Sample> _decimated[Resampler::MOST_HALF_BANDS + 1];
};

}  // namespace n210
