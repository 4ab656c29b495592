// RX: renders what the radio hears, and sends it to the host in VITA-49 packets with timestamps.

#pragma once

#include "air.hpp"
#include "clock.hpp"
#include "network.hpp"
#include "options.hpp"
#include "registers.hpp"
#include "rig.hpp"

#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

namespace n210 {

class Receiver {
public:
    Receiver(const Options &options, const Clock &clock, Log &log, Network &network, const Registers &registers,
             Noise &noise, Rig &rig)
        : _options(options), _clock(clock), _log(log), _network(network), _registers(registers), _noise(noise),
          _rig(rig) {}

    // A stream that waits for its start time counts as streaming.
    bool streaming() const { return _nextSampleAt != NEVER; }

    // Carries out the stream command that is in the registers.
    void obeyCommand() {
        const uint32_t command = _registers[RX_COMMAND];
        if (command & COMMAND_STOP) {
            if (streaming()) _samplesLeft = 1;  // One more sample makes the packet that ends the burst.
            _log.event("rx_stop");
            return;
        }
        _samplesLeft = (command & COMMAND_ENDLESS) ? ENDLESS : command & COMMAND_SAMPLES_MASK;
        if (!streaming()) {
            const Tick timestamp = joinWords(_registers[RX_COMMAND_TIME_HIGH], _registers[RX_COMMAND_TIME_LOW]);
            _nextSampleAt = (command & COMMAND_NOW) ? _clock.now() : std::max(_clock.now(), _clock.timeOf(timestamp));
        }
        _log.event("rx_start", _registers.decimator().rateHz());
    }

    void clear() {
        flush();
        _nextSampleAt = NEVER;
        _payload.clear();
        _packetCount = 0;
    }

    // Captures all the samples that are complete by the clock's present time.
    void catchUp() {
        const int ticksPerSample = _registers.decimator().ticksPerSample();
        const int64_t packetSamples = std::max(1u, _registers[RX_PACKET_SAMPLES]);
        while (_nextSampleAt <= _clock.now() - ticksPerSample) {
            const int64_t due = (_clock.now() - _nextSampleAt) / ticksPerSample;
            const int64_t room = packetSamples - int64_t(_payload.size());
            const int samples = std::min<int64_t>({BLOCK_SAMPLES, due, _samplesLeft, room});
            if (_payload.empty()) _payloadStart = _nextSampleAt;
            digitize(hear({_nextSampleAt, ticksPerSample, samples}), samples);
            _nextSampleAt += Tick(samples) * ticksPerSample;
            _samplesLeft -= samples;
            if (_samplesLeft == 0 || samples == room) finishPacket(_samplesLeft == 0);
        }
    }

    // Sends the packets that are finished, unless a hiccup holds them back.
    void flush() {
        const double unixMs = _clock.unixS(_clock.now()) * 1e3;
        if (!_batch.empty()) _held.push_back({releaseUnixMs(unixMs), std::exchange(_batch, {})});
        while (!_held.empty() && _held.front().releaseUnixMs <= unixMs) {
            _network.sendBatch(RX_PORT, _held.front().words, _registers[RX_PACKET_SAMPLES] + FRAMING_WORDS);
            _held.pop_front();
        }
    }

private:
    static constexpr uint32_t COMMAND_NOW = 1u << 31;
    static constexpr uint32_t COMMAND_ENDLESS = 1 << 29;
    static constexpr uint32_t COMMAND_STOP = 1 << 28;
    static constexpr uint32_t COMMAND_SAMPLES_MASK = (1 << 28) - 1;
    static constexpr int64_t ENDLESS = std::numeric_limits<int64_t>::max();

    static constexpr int FRAMING_WORDS = 5;  // They are the header, the stream's ID, the timestamp and the trailer.
    static constexpr uint32_t TRAILER_TELLS_END = 1 << 20;
    static constexpr uint32_t TRAILER_ENDS_BURST = 1 << 8;
    static constexpr size_t FULL_BATCH_WORDS = 12000;  // With one more packet, a batch still fits UDP's 64 KiB.
    static constexpr float HIGHEST_STEP = 32767;
    static constexpr float LOWEST_STEP = -32768;

    // The levels and the analog filter are estimates.
    static constexpr double ADC_NOISE_DBFS_PER_HZ = -150;
    static constexpr double IMAGE_AMPLITUDE = 0.018;  // IQ imbalance mirrors a user around the LO, 35 dB down.
    static constexpr double ANALOG_CUTOFF_HZ = 22e6;
    static constexpr int ANALOG_ORDER = 5;
    static constexpr double INAUDIBLE_AMPLITUDE = 1e-4;  // A tone that is 80 dB under the noise is not rendered.

    struct HeldBatch {
        double releaseUnixMs;
        Words words;
    };

    // The daughterboard's baseband filter is a Butterworth low-pass.
    double analogResponse(double frequencyHz) const {
        const double offsetHz = frequencyHz - _registers.rxLo.frequencyHz();
        return 1 / std::sqrt(1 + std::pow(offsetHz / ANALOG_CUTOFF_HZ, 2 * ANALOG_ORDER));
    }

    // Renders a block in units of the converter's full scale. Until the LO has locked, it has only noise and DC.
    Block hear(Span span) {
        const Resampler decimator = _registers.decimator();
        const double rateHz = decimator.rateHz();
        const double centerHz = _registers.rxCenterHz();
        const double loHz = _registers.rxLo.frequencyHz();
        const double gain = amplitudeFromDb(_options.noiseDbfsPerHz + _registers.rxGainDb());
        const double noiseDensity = std::hypot(gain * analogResponse(centerHz), amplitudeFromDb(ADC_NOISE_DBFS_PER_HZ));
        const float noiseAmplitude = noiseDensity * std::sqrt(rateHz);

        Block block{};
        const Sample *noise = _noise.decimated(decimator);
        for (int i = 0; i < span.samples; i++) block[i] = noiseAmplitude * noise[i];

        const auto addCarrier = [&](double frequencyHz, double amplitudeOnAir) {
            const double offsetHz = frequencyHz - centerHz;
            const double pathGain = gain * analogResponse(frequencyHz) * decimator.response(offsetHz / rateHz);
            const double amplitude = amplitudeOnAir * pathGain;
            if (amplitude > noiseAmplitude * INAUDIBLE_AMPLITUDE) addTone(block, span, offsetHz, amplitude);
        };
        addCarrier(loHz, carrierAmplitude(_options.dcLevelDb));  // This is what the FPGA leaves of the DC spike.
        if (!_registers.rxLo.lockedAt(span.start)) return block;
        if (_options.wiring != Wiring::ANTENNA) {
            _rig.addTo(block, span, gain);
            return block;
        }
        for (const User &user : _options.users) {
            if (!isOn(user, _clock.unixS(span.start))) continue;
            addCarrier(user.frequencyHz, carrierAmplitude(user.levelDb));
            addCarrier(2 * loHz - user.frequencyHz, IMAGE_AMPLITUDE * carrierAmplitude(user.levelDb));
        }
        return block;
    }

    // Appends samples to the payload, with I in the high half of each word. Both the converter and the FPGA can clip.
    void digitize(const Block &block, int samples) {
        const float adcGain = amplitudeFromDb(_registers.adc.gainDb());
        const float scale = HIGHEST_STEP * _registers.decimator().decimationGain(_registers[RX_SCALE]);
        const auto steps = [=](float value) {
            const float converted = std::clamp(value * adcGain, -1.f, 1.f);
            const float scaled = std::clamp(converted * scale, LOWEST_STEP, HIGHEST_STEP);
            return uint32_t(uint16_t(int(std::rint(scaled))));
        };
        const size_t filled = _payload.size();
        _payload.resize(filled + samples);
        uint32_t *words = _payload.data() + filled;
        for (int i = 0; i < samples; i++) words[i] = htonl((steps(block[i].real()) << 16) | steps(block[i].imag()));
    }

    void finishPacket(bool endsBurst) {
        const uint32_t kind = vita::DATA_WITH_STREAM_ID | vita::HAS_TRAILER | vita::HAS_TIMESTAMP;
        const uint32_t count = (_packetCount & vita::COUNT_MASK) << vita::COUNT_SHIFT;
        const uint32_t lengthWords = _payload.size() + FRAMING_WORDS;
        const Tick timestamp = _clock.timestampOf(_payloadStart);
        _batch.push_back(htonl(kind | count | lengthWords));
        _batch.push_back(htonl(_registers[RX_STREAM_ID]));
        _batch.push_back(htonl(highWord(timestamp)));
        _batch.push_back(htonl(lowWord(timestamp)));
        _batch.insert(_batch.end(), _payload.begin(), _payload.end());
        _batch.push_back(htonl(TRAILER_TELLS_END | (endsBurst ? TRAILER_ENDS_BURST : 0)));
        _payload.clear();
        _packetCount++;
        if (endsBurst || _batch.size() > FULL_BATCH_WORDS) flush();
        if (endsBurst) _nextSampleAt = NEVER;
    }

    // A hiccup takes up the beginning of each of its periods. From its end, the packets of that period follow at
    // its speed, so once the backlog is gone this returns a time that has passed.
    double releaseUnixMs(double finishedUnixMs) const {
        const Hiccup &hiccup = _options.hiccup;
        if (hiccup.lengthMs == 0) return finishedUnixMs;
        const double intoPeriodMs = std::fmod(finishedUnixMs, hiccup.periodMs);
        return finishedUnixMs - intoPeriodMs + hiccup.lengthMs + intoPeriodMs / hiccup.speed;
    }

    const Options &_options;
    const Clock &_clock;
    Log &_log;
    Network &_network;
    const Registers &_registers;
    Noise &_noise;
    Rig &_rig;

    Tick _nextSampleAt = NEVER;
    int64_t _samplesLeft = 0;
    uint32_t _packetCount = 0;
    Tick _payloadStart = 0;
    // Samples pass through these three in turn, already big-endian: one unfinished packet, then finished packets that
    // will leave in one system call, then such batches that wait for a hiccup to end.
    Words _payload;
    Words _batch;
    std::deque<HeldBatch> _held;
};

}  // namespace n210
