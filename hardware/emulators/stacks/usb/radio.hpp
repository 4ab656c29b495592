// What both USB radios have: a sample clock, a small FIFO, and a record of when each setting took effect.

#pragma once

#include "air.hpp"
#include "host.hpp"

#include <algorithm>
#include <cstdint>
#include <deque>

namespace fakeusb {

// The fixed facts about a kind of radio.
struct Model {
    uint16_t vendorId;
    uint16_t productId;
    const char *manufacturer;
    const char *product;
    const char *serial;
    long fifoSamples;    // This many samples can wait for a transfer, and older ones are lost.
    bool signedSamples;  // Samples are in two's complement if so, and otherwise in offset binary.
};

// A transfer on the control endpoint, with the fields of its setup packet.
struct ControlRequest {
    bool reads;
    int code;
    int value;
    int index;
    uint8_t *data;
    int length;
};

// When each sample was captured, and with which settings. A copy is enough to render samples later.
struct Timeline {
    struct Change {
        double atS;
        Settings settings;
    };

    double startS = 0;
    double rateHz = 1e6;  // This is the true rate, with the clock's error.
    std::deque<Change> changes;

    double timeOfS(long sample) const { return startS + sample / rateHz; }
    double samplesBy(double timeS) const { return (timeS - startS) * rateHz; }
};

class Radio {
public:
    explicit Radio(const Model &model) : _model(model) {}
    virtual ~Radio() = default;

    // How long the hardware takes over a request.
    virtual double durationS(const ControlRequest &request) const = 0;

    // Carries a request out. Returns the number of bytes moved, or a libusb error.
    virtual int control(const ControlRequest &request) = 0;

    const Model &model() const { return _model; }
    const Timeline &timeline() const { return _timeline; }
    bool streaming() const { return _streaming; }

    // Enters the present settings in the timeline, if they have changed.
    void recordSettings() {
        const Settings present = settings();
        auto &changes = _timeline.changes;
        if (!changes.empty() && present == changes.back().settings) return;
        const double timeS = nowS();
        const double trueRateHz = present.rateHz * (1 + 1e-6 * std::stod(variable("FAKEUSB_PPM", "20")));
        if (trueRateHz != _timeline.rateHz) {
            // The start moves so that the samples' numbers go on without a jump.
            _timeline.startS = timeS - _timeline.samplesBy(timeS) / trueRateHz;
            _timeline.rateHz = trueRateHz;
        }
        changes.push_back({timeS, present});
        while (changes.size() > 2 && changes[1].atS < timeS - HISTORY_S) changes.pop_front();
        trace("centre %.0f rate %.0f width %.0f gain %.1f", present.centerHz, present.rateHz, present.filterWidthHz,
              present.gainDb);
    }

    // Sets aside the samples that a transfer gets if it is queued now, and returns the number of the first.
    long reserve(long count) {
        long oldest = long(_timeline.samplesBy(nowS())) - _model.fifoSamples;
        if (_timeline.rateHz > LINK_RATE_HZ) {
            const long excess = count * (_timeline.rateHz / LINK_RATE_HZ - 1);
            oldest = std::max(oldest, _nextSample + excess);
        }
        if (oldest > _nextSample && _nextSample != 0) trace("lost %ld", oldest - _nextSample);
        const long first = std::max(_nextSample, oldest);
        _nextSample = first + count;
        return first;
    }

protected:
    // What the registers amount to at present.
    virtual Settings settings() const = 0;

    void setStreaming(bool on) {
        _streaming = on;
        _timeline.startS = nowS();
        _nextSample = 0;
        trace("stream %d", on);
    }

private:
    static constexpr double LINK_RATE_HZ = 21.5e6;  // USB 2.0 carries this many samples a second at best.
    static constexpr double HISTORY_S = 10;         // No transfer is expected to wait longer to be collected.

    const Model _model;
    Timeline _timeline;
    bool _streaming = false;
    long _nextSample = 0;  // This is the first sample that no transfer has reserved.
};

}  // namespace fakeusb
