// The registers of the FPGA and of the chips behind it, and the tunings, rates and gains that they amount to.

#pragma once

#include "clock.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace n210 {

// The FPGA's settings registers that have an effect here. UHD can only write them.
enum Setting : uint8_t {
    TIME_HIGH = 10,  // Writing it sets the timestamps.
    TIME_LOW = 11,
    TIME_AT_ONCE = 13,  // If it is zero, a new time waits for a pulse per second, which never comes.
    SPI_CONTROL = 21,
    SPI_DATA = 22,  // Writing it sends the word to the chip that SPI_CONTROL selects.
    RX_COMMAND = 32,
    RX_COMMAND_TIME_HIGH = 33,
    RX_COMMAND_TIME_LOW = 34,  // Writing it issues the command.
    RX_STREAM_ID = 37,
    RX_PACKET_SAMPLES = 39,
    RX_CLEAR = 40,
    RX_FREQUENCY = 48,
    RX_SCALE = 49,
    RX_DECIMATION = 50,
    TX_CLEAR = 144,
    TX_TICKS_PER_ACK = 148,
    TX_PACKETS_PER_ACK = 149,
    TX_FREQUENCY = 160,
    TX_SCALE = 161,
    TX_INTERPOLATION = 162,
    PINS_WHILE_RECEIVING = 185,  // These two hold the daughterboard's pins, with the RX side's in the low half.
    PINS_WHILE_DUPLEX = 187,
};

// The `width` bits of a word that begin at bit `lowest`.
constexpr uint32_t field(uint32_t word, int lowest, int width) { return (word >> lowest) & ((1u << width) - 1); }

inline double amplitudeFromDb(double db) { return std::pow(10, db / 20); }

inline double sinc(double x) { return std::fabs(x) < 1e-9 ? 1 : std::sin(M_PI * x) / (M_PI * x); }

// The filters between the master clock and a stream's rate: a CIC, and up to two half-bands that each halve the rate.
// Frequencies are offsets from the centre, in units of the stream's sample rate.
class Resampler {
public:
    explicit Resampler(uint32_t word) : _cicRatio(std::max(1u, field(word, 0, 8))), _halfBands(halfBandsOf(word)) {}
    Resampler(int cicRatio, int halfBands) : _cicRatio(cicRatio), _halfBands(halfBands) {}

    static constexpr int MOST_HALF_BANDS = 2;

    int halfBands() const { return _halfBands; }
    int ticksPerSample() const { return _cicRatio << _halfBands; }
    double rateHz() const { return MASTER_CLOCK_HZ / ticksPerSample(); }

    double cicResponse(double offset) const { return std::pow(sinc(offset * _cicRatio / ticksPerSample()), CIC_ORDER); }

    // The half-bands are taken together as one raised-cosine edge around half the sample rate.
    double response(double offset) const {
        if (_halfBands == 0) return cicResponse(offset);
        const double intoEdge = std::clamp((std::fabs(offset) - EDGE_START) / EDGE_WIDTH, 0., 1.);
        return cicResponse(offset) * (0.5 + 0.5 * std::cos(M_PI * intoEdge));
    }

    double decimationGain(uint32_t scale) const { return gain(scale, CIC_ORDER); }
    double interpolationGain(uint32_t scale) const { return gain(scale, CIC_ORDER - 1); }

private:
    static constexpr int CIC_ORDER = 4;
    static constexpr double EDGE_START = 0.36;
    static constexpr double EDGE_WIDTH = 0.28;
    static constexpr double CORDIC_GAIN = 1.65;
    static constexpr double UNIT_SCALE = 1 << 17;

    static int halfBandsOf(uint32_t word) { return field(word, 8, 1) + field(word, 9, 1); }

    // The FPGA shifts the CIC's growth out to the next power of two. UHD makes up for the rest with the scale.
    double gain(uint32_t scale, int growthOrder) const {
        const double growth = std::pow(_cicRatio, growthOrder);
        return scale / UNIT_SCALE * CORDIC_GAIN * growth / std::exp2(std::ceil(std::log2(growth)));
    }

    int _cicRatio;
    int _halfBands;
};

// An ADF4351, of which the SBX has one for each local oscillator.
class Synthesizer {
public:
    // The lowest bits of a word name its register. Returns whether it retunes, which a write to register 0 does.
    bool write(uint32_t word, Tick now) {
        const int number = field(word, 0, 3);
        _registers[number] = word;
        if (number != 0) return false;
        _frequencyHz = programmedHz();
        _lockedFrom = now + LOCK_TICKS;
        return true;
    }

    double frequencyHz() const { return _frequencyHz; }
    bool lockedAt(Tick time) const { return time >= _lockedFrom; }

private:
    static constexpr Tick LOCK_TICKS = 400 * TICKS_PER_US;  // This is an estimate.

    double programmedHz() const {
        const uint32_t whole = field(_registers[0], 15, 16);
        const uint32_t numerator = field(_registers[0], 3, 12);
        const uint32_t modulus = field(_registers[1], 3, 12);
        const uint32_t referenceDivider = field(_registers[2], 14, 10);
        const bool halvesReference = field(_registers[2], 24, 1);
        const bool doublesReference = field(_registers[2], 25, 1);
        const int outputDivider = 1 << field(_registers[4], 20, 3);
        const bool feedsBackBeforeDivider = field(_registers[4], 23, 1);

        const double comparisonHz = MASTER_CLOCK_HZ * (1 + doublesReference) / referenceDivider / (1 + halvesReference);
        const double feedbackHz = comparisonHz * (whole + double(numerator) / modulus);
        return feedsBackBeforeDivider ? feedbackHz / outputDivider : feedbackHz;
    }

    uint32_t _registers[8] = {};
    double _frequencyHz = 0;
    Tick _lockedFrom = 0;
};

// The ADS62P44 converter. UHD puts a part of the RX gain into its two digital gains.
class Adc {
public:
    void write(uint32_t word) {
        const int address = field(word, 24, 8);
        _registers[address] = field(word, 16, 8);
    }

    double gainDb() const {
        return field(_registers[GAIN], 0, 4) * GAIN_STEP_DB + field(_registers[FINE_GAIN], 0, 4) * FINE_GAIN_STEP_DB;
    }

private:
    enum Register { GAIN = 0x17, FINE_GAIN = 0x1a };
    static constexpr double GAIN_STEP_DB = 0.5;
    static constexpr double FINE_GAIN_STEP_DB = 0.05;

    uint32_t _registers[256] = {};
};

class Registers {
public:
    static constexpr double MOST_GAIN_DB = 31.5;

    Synthesizer rxLo;
    Synthesizer txLo;
    Adc adc;

    Registers() {
        _settings[RX_DECIMATION] = POWER_UP_RATIO;
        _settings[TX_INTERPOLATION] = POWER_UP_RATIO;
    }

    uint32_t &operator[](Setting setting) { return _settings[setting]; }
    uint32_t operator[](Setting setting) const { return _settings[setting]; }

    Resampler decimator() const { return Resampler(_settings[RX_DECIMATION]); }
    Resampler interpolator() const { return Resampler(_settings[TX_INTERPOLATION]); }

    double rxCenterHz() const { return rxLo.frequencyHz() - shiftHz(RX_FREQUENCY); }
    double txCenterHz() const { return txLo.frequencyHz() + shiftHz(TX_FREQUENCY); }

    double rxGainDb() const { return attenuatorGainDb(PINS_WHILE_RECEIVING, RX_ATTENUATOR_PIN); }
    double txGainDb() const { return attenuatorGainDb(PINS_WHILE_DUPLEX, TX_ATTENUATOR_PIN); }

private:
    static constexpr uint32_t POWER_UP_RATIO = 100;
    // Each side of the SBX has a step attenuator on six pins. They are active low, so they read as a gain.
    static constexpr int RX_ATTENUATOR_PIN = 8;
    static constexpr int TX_ATTENUATOR_PIN = 24;
    static constexpr int ATTENUATOR_PINS = 6;
    static constexpr double ATTENUATOR_STEP_DB = 0.5;

    // The FPGA's own frequency shift is a signed 32-bit fraction of the master clock.
    double shiftHz(Setting setting) const { return int32_t(_settings[setting]) * MASTER_CLOCK_HZ / 0x1p32; }

    double attenuatorGainDb(Setting pins, int lowestPin) const {
        return field(_settings[pins], lowestPin, ATTENUATOR_PINS) * ATTENUATOR_STEP_DB;
    }

    uint32_t _settings[256] = {};
};

}  // namespace n210
