// TX: a queue of packets that plays into the rig at the sample rate, and reports back to the host.

#pragma once

#include "air.hpp"
#include "clock.hpp"
#include "network.hpp"
#include "registers.hpp"
#include "rig.hpp"

#include <algorithm>
#include <deque>
#include <vector>

namespace n210 {

class Transmitter {
public:
    Transmitter(const Clock &clock, Log &log, Network &network, const Registers &registers, Rig &rig)
        : _clock(clock), _log(log), _network(network), _registers(registers), _rig(rig) {}

    bool inBurst() const { return _inBurst; }
    bool hasPackets() const { return !_queue.empty(); }

    // Queues a packet of samples. One that is out of sequence or late is reported and dropped.
    void take(const Words &words) {
        const uint32_t sequence = words[vita::SEQUENCE];
        const bool inSequence = sequence == _expectedSequence;
        _expectedSequence = sequence + 1;
        if (!inSequence) {
            _log.event("tx_sequence_error");
            report(SEQUENCE_ERROR);
            return;
        }
        const uint32_t header = words[vita::HEADER];
        const bool timed = header & vita::TIMESTAMP_KIND_MASK;
        const Tick at = timed ? _clock.timeOf(joinWords(words[vita::TIMESTAMP_HIGH], words[vita::TIMESTAMP_LOW])) : 0;
        if (timed && at < _clock.now()) {
            _consumedSequence = sequence;
            _log.event("tx_late");
            report(TIME_ERROR);
            return;
        }
        const size_t first = 1 + (timed ? vita::TIMESTAMP_LOW : vita::HEADER);
        const size_t trailerWords = (header & vita::HAS_TRAILER) ? 1 : 0;
        const size_t end = vita::HEADER + (header & vita::LENGTH_MASK) - trailerWords;
        const bool endsBurst = header & vita::ENDS_BURST;
        _queue.push_back({decode(words, first, end), sequence, endsBurst, at});
    }

    void clear() {
        _queue.clear();
        _inBurst = false;
        _expectedSequence = 0;
        _consumedSequence = NO_SEQUENCE;
    }

    // Samples are numbered from power-up at the present rate, so a new rate numbers them anew.
    void followRate() { _nextSample = _clock.now() / _registers.interpolator().ticksPerSample(); }

    // Plays all the samples that are due by the clock's present time.
    void catchUp() {
        const int ticksPerSample = _registers.interpolator().ticksPerSample();
        const Tick end = _clock.now() / ticksPerSample;
        if (_queue.empty() && !_inBurst && _rig.hasSettledAt(_nextSample * ticksPerSample)) {
            _rig.feedSilence(_nextSample, end);
            _nextSample = end;
        }
        while (_nextSample < end) {
            const int samples = std::min<Tick>(BLOCK_SAMPLES, end - _nextSample);
            const Span span{_nextSample * ticksPerSample, ticksPerSample, samples};
            _rig.feed(play(span), span);
            _nextSample += samples;
        }
        const uint32_t ticksPerAck = _registers[TX_TICKS_PER_ACK];
        if ((ticksPerAck & ACKS_ENABLED) && _clock.now() > _acknowledgedAt + (ticksPerAck & ACK_TICKS_MASK)) {
            _acknowledgedAt = _clock.now();
            report(FLOW_CONTROL);
        }
    }

private:
    // UHD passes all but the first of these on as asynchronous messages.
    enum Report : uint32_t { FLOW_CONTROL = 0, BURST_ENDED = 1, UNDERFLOWED = 2, SEQUENCE_ERROR = 4, TIME_ERROR = 8 };
    static constexpr uint32_t REPORT_STREAM_ID = 2;
    static constexpr uint32_t REPORT_WORDS = 6;

    // Flow control acknowledges after so many ticks and after so many packets, each if its register enables it.
    static constexpr uint32_t ACKS_ENABLED = 1u << 31;
    static constexpr uint32_t ACK_TICKS_MASK = 0xffffff;
    static constexpr uint32_t ACK_PACKETS_MASK = 0xffff;

    static constexpr uint32_t NO_SEQUENCE = ~0u;  // This is the number before the first.
    static constexpr int FULL_SCALE_STEPS = 32767;

    struct Packet {
        std::vector<Sample> samples;
        uint32_t sequence;
        bool endsBurst;
        Tick notBefore;
        size_t playedSamples = 0;
    };

    // Each word holds I in its high half and Q in its low half.
    std::vector<Sample> decode(const Words &words, size_t first, size_t end) {
        const float scale = _registers.interpolator().interpolationGain(_registers[TX_SCALE]) / FULL_SCALE_STEPS;
        std::vector<Sample> samples;
        samples.reserve(words.size());
        long atRail = 0;
        for (size_t i = first; i < end; i++) {
            const int16_t inPhase = words[i] >> 16;
            const int16_t quadrature = words[i];
            if (std::abs(inPhase) >= FULL_SCALE_STEPS || std::abs(quadrature) >= FULL_SCALE_STEPS) atRail++;
            samples.push_back(Sample(inPhase, quadrature) * scale);
        }
        _log.counter("tx_samples") += samples.size();
        _log.counter("tx_samples_at_rail") += atRail;
        return samples;
    }

    // Takes the next block off the queue. It has zeros wherever no packet is due.
    Block play(Span span) {
        Block block{};
        int filled = 0;
        while (filled < span.samples) {
            if (_queue.empty()) {
                if (_inBurst) endBurst("tx_underflow", UNDERFLOWED);
                break;
            }
            Packet &packet = _queue.front();
            const Tick dueAtSample = packet.notBefore / span.ticksPerSample - _nextSample;
            if (dueAtSample >= span.samples) break;
            filled = std::max<Tick>(filled, dueAtSample);
            if (!_inBurst) _log.event("tx_on", _registers.txGainDb());
            _inBurst = true;

            const int count = std::min<size_t>(span.samples - filled, packet.samples.size() - packet.playedSamples);
            std::copy_n(packet.samples.begin() + packet.playedSamples, count, block.begin() + filled);
            filled += count;
            packet.playedSamples += count;
            _rig.setDrivenUntil(span.start + Tick(filled) * span.ticksPerSample);
            if (packet.playedSamples == packet.samples.size()) retireOldestPacket();
        }
        return block;
    }

    void retireOldestPacket() {
        const Packet &packet = _queue.front();
        _consumedSequence = packet.sequence;
        if (packet.endsBurst) endBurst("tx_off", BURST_ENDED);
        const uint32_t packetsPerAck = _registers[TX_PACKETS_PER_ACK];
        if ((packetsPerAck & ACKS_ENABLED) && packet.sequence % (packetsPerAck & ACK_PACKETS_MASK) == 0)
            report(FLOW_CONTROL);
        _queue.pop_front();
    }

    void endBurst(const char *event, Report reason) {
        _inBurst = false;
        _log.event(event);
        report(reason);
    }

    void report(Report code) {
        const uint32_t header = vita::CONTEXT_WITH_STREAM_ID | vita::HAS_TIMESTAMP | REPORT_WORDS;
        const Tick timestamp = _clock.timestampOf(_clock.now());
        _network.send(TX_PORT,
                      {header, REPORT_STREAM_ID, highWord(timestamp), lowWord(timestamp), code, _consumedSequence});
    }

    const Clock &_clock;
    Log &_log;
    Network &_network;
    const Registers &_registers;
    Rig &_rig;

    std::deque<Packet> _queue;
    bool _inBurst = false;
    Tick _nextSample = 0;
    Tick _acknowledgedAt = 0;
    uint32_t _expectedSequence = 0;
    uint32_t _consumedSequence = NO_SEQUENCE;
};

}  // namespace n210
