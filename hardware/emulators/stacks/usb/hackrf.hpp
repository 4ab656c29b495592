// A HackRF One, as libhackrf sees it. Its firmware takes each setting as a vendor request.

#pragma once

#include "radio.hpp"

#include <algorithm>
#include <cstdio>
#include <cstring>

namespace fakeusb {

class HackRf : public Radio {
public:
    HackRf() : Radio(MODEL) {}

    double durationS(const ControlRequest &request) const override {
        if (request.code == SET_FREQUENCY) return RETUNE_S;
        if (request.code == SET_SAMPLE_RATE) return RATE_CHANGE_S;
        return OTHER_REQUEST_S;
    }

    // A request that is not listed succeeds, and reads zeros.
    int control(const ControlRequest &request) override {
        uint8_t *data = request.data;
        uint32_t words[2] = {};
        if (request.reads) {
            std::memset(data, 0, request.length);
        } else if (request.length > 0) {
            std::memcpy(words, data, std::min<size_t>(request.length, sizeof words));
        }
        switch (request.code) {
        case SET_TRANSCEIVER_MODE:
            setStreaming(request.value == MODE_RECEIVE);
            if (request.value == MODE_TRANSMIT) trace("TRANSMIT");
            break;
        case SET_SAMPLE_RATE:  // The words are a frequency in Hz and its divider.
            _rateHz = double(words[0]) / words[1];
            break;
        case SET_FILTER_WIDTH:
            _filterWidthHz = (request.index << 16) | request.value;
            break;
        case SET_FREQUENCY:  // The words are the whole MHz and the remaining Hz.
            _centerHz = words[0] * 1e6 + words[1];
            break;
        case ENABLE_AMPLIFIER:
            _amplifierGainDb = AMPLIFIER_GAIN_DB * request.value;
            break;
        case SET_LNA_GAIN:
            _lnaGainDb = request.index;
            data[0] = ACCEPTED;
            break;
        case SET_VGA_GAIN:
            _vgaGainDb = request.index;
            data[0] = ACCEPTED;
            break;
        case SET_TX_GAIN:
            data[0] = ACCEPTED;
            break;
        case READ_BOARD_ID:
            data[0] = BOARD_HACKRF_ONE;
            break;
        case READ_VERSION:
            return std::snprintf(reinterpret_cast<char *>(data), request.length, "%s", FIRMWARE_VERSION);
        case READ_PART_AND_SERIAL:
            std::memcpy(data + SERIAL_TAIL_OFFSET_BYTES, SERIAL_TAIL, sizeof SERIAL_TAIL);
            break;
        case LIST_OPERA_CAKES:
            std::memset(data, NO_OPERA_CAKE, request.length);
            break;
        case READ_PLATFORMS:  // The answer is a big-endian word of flags.
            data[3] = PLATFORM_HACKRF_ONE;
            break;
        }
        return request.length;
    }

private:
    static constexpr Model MODEL{
        .vendorId = 0x1d50,
        .productId = 0x6089,
        .manufacturer = "Great Scott Gadgets",
        .product = "HackRF One",
        .serial = "00000000000000000123456789abcdef",
        .fifoSamples = 16384,
        .signedSamples = true,
    };

    enum RequestCode {
        SET_TRANSCEIVER_MODE = 1,
        SET_SAMPLE_RATE = 6,
        SET_FILTER_WIDTH = 7,
        READ_BOARD_ID = 14,
        READ_VERSION = 15,
        SET_FREQUENCY = 16,
        ENABLE_AMPLIFIER = 17,
        READ_PART_AND_SERIAL = 18,
        SET_LNA_GAIN = 19,
        SET_VGA_GAIN = 20,
        SET_TX_GAIN = 21,
        LIST_OPERA_CAKES = 27,  // An Opera Cake is an add-on antenna switch.
        READ_PLATFORMS = 46,
    };
    enum Mode { MODE_RECEIVE = 1, MODE_TRANSMIT = 2 };

    static constexpr uint8_t ACCEPTED = 1;
    static constexpr uint8_t BOARD_HACKRF_ONE = 2;
    static constexpr uint8_t PLATFORM_HACKRF_ONE = 1 << 1;
    static constexpr uint8_t NO_OPERA_CAKE = 0xff;
    static constexpr const char *FIRMWARE_VERSION = "2022.09.1";
    // The part number has two words and the serial number four. These are the last two, as in MODEL.serial.
    static constexpr uint32_t SERIAL_TAIL[] = {0x01234567, 0x89abcdef};
    static constexpr int SERIAL_TAIL_OFFSET_BYTES = 16;

    // The times and levels are estimates.
    static constexpr double RETUNE_S = 8e-4;
    static constexpr double RATE_CHANGE_S = 2e-3;
    static constexpr double OTHER_REQUEST_S = 2e-4;
    static constexpr int AMPLIFIER_GAIN_DB = 11;
    static constexpr double FRONT_NOISE_FIGURE_DB = 9;
    static constexpr double LATER_NOISE_FIGURE_DB = 26;
    static constexpr double FULL_SCALE_DBM = -10;
    static constexpr double LEAST_DC_STEPS = 2.5;
    static constexpr double VGA_DB_PER_DC_STEP = 20;  // The DC offset grows with the baseband gain.
    static constexpr int FILTER_ORDER = 6;

    Settings settings() const override {
        const double frontGainDb = _lnaGainDb + _amplifierGainDb;
        return {
            .centerHz = _centerHz,
            .rateHz = _rateHz,
            .filterWidthHz = _filterWidthHz,
            .filterOrder = FILTER_ORDER,
            .gainDb = frontGainDb + _vgaGainDb,
            .noiseFigureDb = cascadedNoiseFigureDb(FRONT_NOISE_FIGURE_DB, frontGainDb, LATER_NOISE_FIGURE_DB),
            .fullScaleDbm = FULL_SCALE_DBM,
            .dcSteps = LEAST_DC_STEPS + _vgaGainDb / VGA_DB_PER_DC_STEP,
        };
    }

    double _centerHz = 900e6;
    double _rateHz = 10e6;
    double _filterWidthHz = 7e6;
    int _amplifierGainDb = 0;
    int _lnaGainDb = 8;
    int _vgaGainDb = 16;
};

}  // namespace fakeusb
