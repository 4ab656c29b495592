// An RTL-SDR dongle, as librtlsdr sees it: an RTL2832U demodulator with an R820T tuner on its I2C bus.
//
// The library only writes registers, so the tuning, the rate and the gain are worked out from those.

#pragma once

#include "radio.hpp"

#include <libusb-1.0/libusb.h>

#include <cstdio>
#include <cstring>

namespace fakeusb {

constexpr double RTL_CRYSTAL_HZ = 28.8e6;  // Both chips run on this one crystal.

class R820t {
public:
    static constexpr int I2C_ADDRESS = 0x34;

    // The first byte is the number of the register that the second goes to.
    void write(const uint8_t *data, int length) {
        for (int i = 1; i < length; i++) _registers[(data[0] + i - 1) % REGISTERS] = data[i];
    }

    // A read always begins with the status registers.
    void read(uint8_t *data, int length) const {
        const uint8_t status[] = {CHIP_ID, 0, locked() ? PLL_LOCKED : uint8_t(0), 0, CALIBRATED};
        for (int i = 0; i < length; i++) data[i] = i < int(sizeof status) ? status[i] : 0;
    }

    // A fractional-N PLL runs at a multiple of twice the crystal's frequency, and a power of two divides it.
    double oscillatorHz() const {
        const int fours = _registers[PLL_WHOLE] & PLL_FOURS_MASK;
        const int ones = _registers[PLL_WHOLE] >> PLL_ONES_SHIFT;
        const double whole = PLL_LEAST_WHOLE + 4 * fours + ones;
        const int numerator = (_registers[PLL_FRACTION_HIGH] << 8) | _registers[PLL_FRACTION_LOW];
        const double fraction = (_registers[PLL_POWER] & PLL_FRACTION_OFF) ? 0 : numerator / PLL_DENOMINATOR;
        const int divider = 2 << (_registers[PLL_DIVIDER] >> PLL_DIVIDER_SHIFT);
        return 2 * RTL_CRYSTAL_HZ * (whole + fraction) / divider;
    }

    bool locked() const {
        double lowHz = 0;
        double highHz = 0;
        std::sscanf(variable("FAKEUSB_NO_LOCK").c_str(), "%lf:%lf", &lowHz, &highHz);
        return oscillatorHz() < lowHz || oscillatorHz() > highHz;
    }

    double lnaGainDb() const {
        const uint8_t lna = _registers[LNA_GAIN];
        return (lna & LNA_MANUAL) ? LNA_STEPS_DB[lna & GAIN_STEP_MASK] : LNA_AUTOMATIC_DB;
    }

    double gainDb() const {
        const uint8_t mixer = _registers[MIXER_GAIN];
        const double mixerDb = (mixer & MIXER_AUTOMATIC) ? MIXER_AUTOMATIC_DB : MIXER_STEPS_DB[mixer & GAIN_STEP_MASK];
        const double vgaDb = VGA_STEP_DB * ((_registers[VGA_GAIN] & GAIN_STEP_MASK) - VGA_REFERENCE_STEP);
        return lnaGainDb() + mixerDb + vgaDb;
    }

private:
    static constexpr int REGISTERS = 32;
    enum Register {
        LNA_GAIN = 0x05,
        MIXER_GAIN = 0x07,
        VGA_GAIN = 0x0c,
        PLL_DIVIDER = 0x10,
        PLL_POWER = 0x12,
        PLL_WHOLE = 0x14,
        PLL_FRACTION_LOW = 0x15,
        PLL_FRACTION_HIGH = 0x16,
    };

    // The chip sends the bits of each status byte in reverse order, and these values are as it sends them.
    static constexpr uint8_t CHIP_ID = 0x69;
    static constexpr uint8_t PLL_LOCKED = 0x02;
    static constexpr uint8_t CALIBRATED = 0x14;  // The VCO's fine tuning and the filter's code are both in mid-range.

    static constexpr int PLL_LEAST_WHOLE = 13;
    static constexpr int PLL_FOURS_MASK = 0x3f;
    static constexpr int PLL_ONES_SHIFT = 6;
    static constexpr int PLL_FRACTION_OFF = 1 << 3;
    static constexpr double PLL_DENOMINATOR = 1 << 16;
    static constexpr int PLL_DIVIDER_SHIFT = 5;

    static constexpr int GAIN_STEP_MASK = 0x0f;
    static constexpr int LNA_MANUAL = 1 << 4;
    static constexpr int MIXER_AUTOMATIC = 1 << 4;
    // These are the gains that librtlsdr assumes for each step.
    static constexpr double LNA_STEPS_DB[] = {0,    0.9,  2.2,  6.2,  10,   11.3, 14.4, 16.6,
                                              19.2, 22.3, 24.9, 26.3, 28.2, 28.7, 32.2, 33.5};
    static constexpr double MIXER_STEPS_DB[] = {0,    0.5,  1.5,  2.5,  4.4,  5.3,  6.3,  8.8,
                                                10.5, 11.5, 12.3, 13.9, 15.2, 15.8, 16.1, 15.3};
    // Automatic gain does not follow the signal here. It rests high, as it does on a quiet band.
    static constexpr double LNA_AUTOMATIC_DB = 28;
    static constexpr double MIXER_AUTOMATIC_DB = 14;
    static constexpr double VGA_STEP_DB = 3.4;
    static constexpr int VGA_REFERENCE_STEP = 8;  // The library sets this step for manual gain, and counts it as 0 dB.

    uint8_t _registers[REGISTERS] = {};
};

class RtlSdr : public Radio {
public:
    RtlSdr() : Radio(MODEL) {}

    double durationS(const ControlRequest &request) const override {
        const int i2cBytes = blockOf(request) == BLOCK_I2C ? request.length + 1 : 0;  // The address is one more byte.
        return REQUEST_S + I2C_BYTE_S * i2cBytes;
    }

    // A register that is not modelled takes any write, and reads zeros.
    int control(const ControlRequest &request) override {
        const int block = blockOf(request);
        if (block == BLOCK_I2C) return controlTuner(request);
        if (block == BLOCK_DEMODULATOR) {
            controlDemodulator(request);
        } else if (request.reads) {
            std::memset(request.data, 0, request.length);
        } else if (block == BLOCK_USB && request.value == ENDPOINT_CONTROL) {
            const bool heldInReset = request.data[0] != 0 || request.data[1] != 0;
            setStreaming(!heldInReset);
        }
        return request.length;
    }

private:
    static constexpr Model MODEL{
        .vendorId = 0x0bda,
        .productId = 0x2838,
        .manufacturer = "Realtek",
        .product = "RTL2838UHIDIR",
        .serial = "00000001",
        .fifoSamples = 512,
        .signedSamples = false,
    };

    enum Block { BLOCK_DEMODULATOR = 0, BLOCK_USB = 1, BLOCK_I2C = 6 };
    static constexpr int ENDPOINT_CONTROL = 0x2148;  // This register of the USB block starts and stops the samples.

    // The demodulator's registers are in pages, and all that matter here are on one. Wide ones are big-endian.
    static constexpr int PAGES = 16;
    static constexpr int PAGE_BYTES = 256;
    static constexpr int MAIN_PAGE = 1;
    enum Register { I2C_REPEATER = 0x01, IF_FREQUENCY = 0x19, RESAMPLING_RATIO = 0x9f };
    static constexpr int IF_FREQUENCY_BYTES = 3;
    static constexpr int RESAMPLING_RATIO_BYTES = 4;
    static constexpr int REPEATER_ON = 1 << 3;
    static constexpr uint32_t FIXED_POINT_ONE = 1 << 22;  // Both wide registers have 22 bits after the point.
    static constexpr uint32_t RATIO_TOP_BIT = 1 << 27;    // The chip repeats this bit in the one above it.
    static constexpr uint32_t LEAST_RATIO = 1 << 24;      // A smaller ratio means that none has been written yet.
    static constexpr double DEFAULT_RATE_HZ = 2.048e6;

    // The times and levels are estimates.
    static constexpr double REQUEST_S = 2.5e-4;
    static constexpr double I2C_BYTE_S = 1e-4;
    static constexpr double FRONT_NOISE_FIGURE_DB = 3.5;
    static constexpr double LATER_NOISE_FIGURE_DB = 24;
    static constexpr double FULL_SCALE_DBM = -30;
    static constexpr double DC_STEPS = -0.1;
    static constexpr double FILTER_WIDTH_RATES = 0.92;
    static constexpr int FILTER_ORDER = 12;

    static constexpr double UNLOCKED_CENTER_HZ = -1e9;  // No signal is near this, so an unlocked tuner hears noise.

    static int blockOf(const ControlRequest &request) { return request.index >> 8; }

    void controlDemodulator(const ControlRequest &request) {
        const int page = request.index % PAGES;
        const int address = request.value >> 8;
        uint8_t *registers = &_demodulator[page][address];
        if (request.reads) {
            std::memcpy(request.data, registers, request.length);
        } else {
            std::memcpy(registers, request.data, request.length);
        }
    }

    // The tuner can be reached only while the repeater is on, and nothing else is on the bus.
    int controlTuner(const ControlRequest &request) {
        const bool repeating = _demodulator[MAIN_PAGE][I2C_REPEATER] & REPEATER_ON;
        if (request.value != R820t::I2C_ADDRESS || !repeating) return LIBUSB_ERROR_PIPE;
        if (request.reads) {
            _tuner.read(request.data, request.length);
        } else {
            _tuner.write(request.data, request.length);
        }
        return request.length;
    }

    uint32_t wideRegister(Register first, int bytes) const {
        uint32_t value = 0;
        for (int i = 0; i < bytes; i++) value = (value << 8) | _demodulator[MAIN_PAGE][first + i];
        return value;
    }

    double rateHz() const {
        const uint32_t written = wideRegister(RESAMPLING_RATIO, RESAMPLING_RATIO_BYTES);
        if (written < LEAST_RATIO) return DEFAULT_RATE_HZ;
        const uint32_t ratio = written | ((written & RATIO_TOP_BIT) << 1);
        return RTL_CRYSTAL_HZ * FIXED_POINT_ONE / ratio;
    }

    // The register holds the negative of the intermediate frequency, as a fraction of the crystal's.
    double intermediateHz() const {
        const uint32_t fraction = -wideRegister(IF_FREQUENCY, IF_FREQUENCY_BYTES) % FIXED_POINT_ONE;
        return fraction * RTL_CRYSTAL_HZ / FIXED_POINT_ONE;
    }

    Settings settings() const override {
        return {
            .centerHz = _tuner.locked() ? _tuner.oscillatorHz() - intermediateHz() : UNLOCKED_CENTER_HZ,
            .rateHz = rateHz(),
            .filterWidthHz = FILTER_WIDTH_RATES * rateHz(),
            .filterOrder = FILTER_ORDER,
            .gainDb = _tuner.gainDb(),
            .noiseFigureDb = cascadedNoiseFigureDb(FRONT_NOISE_FIGURE_DB, _tuner.lnaGainDb(), LATER_NOISE_FIGURE_DB),
            .fullScaleDbm = FULL_SCALE_DBM,
            .dcSteps = DC_STEPS,
        };
    }

    uint8_t _demodulator[PAGES][PAGE_BYTES] = {};
    R820t _tuner;
};

}  // namespace fakeusb
