// What is wired between TX and RX: an external mixer that has TX for its oscillator, or a cable.
//
// The rig's output is computed at the TX rate, as the transmitter plays, and kept in a ring. The receiver then
// resamples it to its own rate. With an antenna on RX there is no rig, and what TX plays goes nowhere.

#pragma once

#include "air.hpp"
#include "clock.hpp"
#include "options.hpp"
#include "registers.hpp"

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

namespace n210 {

class Rig {
public:
    Rig(const Options &options, const Clock &clock, const Registers &registers, Noise &noise)
        : _options(options), _clock(clock), _registers(registers), _noise(noise) {}

    // The transmitter has played samples up to this time.
    void setDrivenUntil(Tick time) { _drivenUntil = time; }

    // Whether the transmitter has been silent for so long that no filter holds any of its samples.
    bool hasSettledAt(Tick time) const { return time > _drivenUntil + SETTLING_TICKS; }

    // Takes the next block that the transmitter plays, with zeros where it is silent.
    void feed(const Block &played, Span span) {
        if (_options.wiring == Wiring::ANTENNA) return;
        std::copy_n(played.begin(), span.samples, _played.begin() + DROOP_MEMORY);
        Block output{};
        const bool driven = _drivenUntil >= span.start - DROOP_MEMORY * span.ticksPerSample;
        if (driven && _registers.txLo.lockedAt(span.start)) {
            const Block sent = withDroop(span.samples);
            if (_options.wiring == Wiring::LOOP) {
                passThroughCable(sent, span, output);
            } else {
                passThroughMixer(sent, span, output);
            }
        }
        const Tick first = span.start / span.ticksPerSample;
        for (int i = 0; i < span.samples; i++) store(first + i, output[i]);
        std::copy_n(_played.begin() + span.samples, DROOP_MEMORY, _played.begin());
    }

    // Takes a silence between these numbers of TX samples, of which only the end can still reach the receiver.
    void feedSilence(Tick first, Tick end) {
        if (_options.wiring == Wiring::ANTENNA) return;
        for (Tick sample = std::max(first, end - SILENCE_KEPT_SAMPLES); sample < end; sample++) store(sample, 0);
    }

    // Adds the rig's output to a block of the receiver's, at the receiver's rate.
    void addTo(Block &block, Span span, float gain) {
        const int txTicks = _registers.interpolator().ticksPerSample();
        const int slowerTicks = std::max(span.ticksPerSample, txTicks);
        const int taps = KERNEL_SAMPLES * slowerTicks / txTicks;
        designKernel(txTicks, slowerTicks, taps);
        for (int i = 0; i < span.samples; i++) {
            const Tick time = span.start + Tick(i) * span.ticksPerSample;
            if (_drivenUntil <= time - (KERNEL_SAMPLES + 1) * slowerTicks) return;
            const Sample *past = &_ring[(time / txTicks - taps + RING_SAMPLES) % RING_SAMPLES];
            const float *weights = &_kernel[time % txTicks * taps];
            float real = 0;
            float imaginary = 0;
            for (int tap = 0; tap < taps; tap++) {
                real += weights[tap] * past[tap].real();
                imaginary += weights[tap] * past[tap].imag();
            }
            block[i] += gain * Sample(real, imaginary);
        }
    }

private:
    static constexpr int RING_SAMPLES = 1 << 18;
    static constexpr Tick SETTLING_TICKS = 200 * TICKS_PER_US;
    static constexpr Tick SILENCE_KEPT_SAMPLES = 1024;
    static constexpr int KERNEL_SAMPLES = 12;  // The resampling kernel is this long at the slower of the two rates.

    static constexpr int DROOP_TAPS = 9;
    static constexpr int DROOP_MEMORY = DROOP_TAPS - 1;
    static constexpr int DROOP_DESIGN_POINTS = 64;

    // The levels are estimates, and hold for a full-scale tone at the most TX gain.
    static constexpr double MIXER_GAIN_DB = 40;       // This is the gain of an LNA, less the mixer's loss.
    static constexpr double CABLE_LEVEL_DB_HZ = 110;  // This counts from the antenna's noise in 1 Hz.
    static constexpr double CABLE_REACH_HZ = 20e6;    // RX does not hear a TX that is tuned further away.

    double txGain() const { return amplitudeFromDb(_registers.txGainDb() - Registers::MOST_GAIN_DB); }

    // The ring is kept twice in a row, so that a filter never has to wrap around.
    void store(Tick sample, Sample value) {
        _ring[sample % RING_SAMPLES] = value;
        _ring[sample % RING_SAMPLES + RING_SAMPLES] = value;
    }

    // The latest samples as they leave the radio. The interpolator's CIC weakens the edges of their band.
    Block withDroop(int samples) {
        if (_droopDesignedFor != _registers[TX_INTERPOLATION]) {
            _droopDesignedFor = _registers[TX_INTERPOLATION];
            const Resampler interpolator = _registers.interpolator();
            const auto droop = [&](double offset) { return interpolator.cicResponse(offset); };
            for (int tap = 0; tap < DROOP_TAPS; tap++)
                _droop[tap] = filterTap(droop, tap - DROOP_TAPS / 2, DROOP_DESIGN_POINTS);
        }
        Block sent{};
        for (int tap = 0; tap < DROOP_TAPS; tap++) {
            for (int i = 0; i < samples; i++) sent[i] += _droop[tap] * _played[i + tap];
        }
        return sent;
    }

    void passThroughCable(const Block &sent, Span span, Block &output) const {
        const double offsetHz = _registers.txCenterHz() - _registers.rxCenterHz();
        if (std::fabs(offsetHz) >= CABLE_REACH_HZ) return;
        addTone(output, span, offsetHz, txGain() * amplitudeFromDb(CABLE_LEVEL_DB_HZ));
        for (int i = 0; i < span.samples; i++) output[i] *= sent[i];
    }

    // RX listens to the difference between the air's frequencies and those of TX, which is why TX is conjugated.
    void passThroughMixer(const Block &sent, Span span, Block &output) {
        const double gain = txGain() * amplitudeFromDb(MIXER_GAIN_DB);
        const double rateHz = MASTER_CLOCK_HZ / span.ticksPerSample;
        const float noiseAmplitude = gain * std::sqrt(rateHz);
        const Sample *noise = _noise.white();
        for (int i = 0; i < span.samples; i++) output[i] = noise[i] * noiseAmplitude;
        for (const User &user : _options.users) {
            const double offsetHz = user.frequencyHz - _registers.txCenterHz() - _registers.rxCenterHz();
            if (std::fabs(offsetHz) < rateHz / 2 && isOn(user, _clock.unixS(span.start)))
                addTone(output, span, offsetHz, gain * carrierAmplitude(user.levelDb));
        }
        for (int i = 0; i < span.samples; i++) output[i] *= std::conj(sent[i]);
    }

    // The kernel is a sinc under a Hann window, with one row of taps for each tick between two TX samples.
    void designKernel(int txTicks, int slowerTicks, int taps) {
        if (_kernelDesignedFor == std::pair(txTicks, slowerTicks)) return;
        _kernelDesignedFor = {txTicks, slowerTicks};
        _kernel.clear();
        for (int phaseTicks = 0; phaseTicks < txTicks; phaseTicks++) {
            for (int age = taps; age > 0; age--) {
                const double fromMiddle = double(age * txTicks + phaseTicks) / slowerTicks - KERNEL_SAMPLES / 2;
                const double window = std::pow(std::cos(M_PI * std::clamp(fromMiddle / KERNEL_SAMPLES, -0.5, 0.5)), 2);
                _kernel.push_back(sinc(fromMiddle) * window * txTicks / slowerTicks);
            }
        }
    }

    const Options &_options;
    const Clock &_clock;
    const Registers &_registers;
    Noise &_noise;

    Tick _drivenUntil = -NEVER;
    std::array<Sample, DROOP_MEMORY + BLOCK_SAMPLES> _played{};  // The end of the last block precedes the present one.
    std::array<float, DROOP_TAPS> _droop{};
    std::optional<uint32_t> _droopDesignedFor;
    std::vector<Sample> _ring = std::vector<Sample>(2 * RING_SAMPLES);
    std::vector<float> _kernel;
    std::pair<int, int> _kernelDesignedFor;
};

}  // namespace n210
