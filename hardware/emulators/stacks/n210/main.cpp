// An emulated USRP N210 with an SBX daughterboard, on 127.0.0.1, for the real UHD. ../README.md lists its options.
//
// One thread collects the host's packets and lets each take effect at the time at which the kernel received it.
// A stall of this process therefore delays what the radio sends, but does not change it.
//
// The headers beside this file are compiled as part of it, which keeps the build short. A setting passes from
// network.hpp through control.hpp into registers.hpp, and samples from transmitter.hpp through rig.hpp to receiver.hpp.

#include "air.hpp"
#include "clock.hpp"
#include "control.hpp"
#include "network.hpp"
#include "options.hpp"
#include "receiver.hpp"
#include "registers.hpp"
#include "rig.hpp"
#include "transmitter.hpp"

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <system_error>

namespace n210 {
namespace {

constexpr int EXIT_NO_PORT = 1;
constexpr int EXIT_BAD_USAGE = 2;

volatile std::sig_atomic_t terminated = 0;

class Radio {
public:
    explicit Radio(const Options &options) : _options(options) {}

    void runUntilTerminated() {
        while (!terminated) {
            const bool busy = _receiver.streaming() || _transmitter.hasPackets() || _fpga.hasCommands();
            _network.wait(busy ? BUSY_WAIT_NS : IDLE_WAIT_NS);
            const Tick wokeAt = _clock.hostNow();
            countStall(wokeAt - _clock.now());
            for (const Arrival &arrival : _network.receive()) {
                _fpga.runUntil(arrival.at);
                deliver(arrival);
            }
            _fpga.runUntil(std::max(wokeAt, _clock.now()));
            _receiver.flush();
        }
    }

    void printLastLine() const {
        std::printf("end tx_playing=%d tx_gain=%g rx_streaming=%d", _transmitter.inBurst(), _registers.txGainDb(),
                    _receiver.streaming());
        _log.printCounters();
        std::printf("\n");
    }

private:
    static constexpr long BUSY_WAIT_NS = 200'000;  // This bounds the delay that the emulator adds to RX samples.
    static constexpr long IDLE_WAIT_NS = 2'000'000;
    static constexpr Tick STALL_TICKS = 3000 * TICKS_PER_US;

    // These counters let a test tell a stall of the emulator from one of the program under test.
    void countStall(Tick lag) {
        if (!_receiver.streaming() || lag <= STALL_TICKS) return;
        _log.counter("own_stalls_over_3ms")++;
        long &worstUs = _log.counter("own_worst_stall_us");
        worstUs = std::max<long>(worstUs, lag / TICKS_PER_US);
    }

    void deliver(const Arrival &arrival) {
        if (arrival.port == FIRMWARE_PORT) {
            _network.replyTo(arrival);
            _firmware.answer(arrival.words);
        } else if (arrival.words[vita::HEADER] == 0) {
            // A packet without a header asks for the port's stream, which goes to whoever asked last.
            _network.replyTo(arrival);
        } else if (arrival.port == TX_PORT) {
            _transmitter.take(arrival.words);
        } else if (arrival.port == COMMAND_PORT) {
            _fpga.queueCommand(arrival.words);
        }
    }

    const Options _options;
    Noise _noise;  // Its tables take a while to fill, so it comes before the clock starts.
    Clock _clock{_options.clockErrorPpm};
    Log _log{_clock, _options.logsEvents};
    Network _network{_clock};
    Registers _registers;
    Rig _rig{_options, _clock, _registers, _noise};
    Transmitter _transmitter{_clock, _log, _network, _registers, _rig};
    Receiver _receiver{_options, _clock, _log, _network, _registers, _noise, _rig};
    Fpga _fpga{_clock, _log, _network, _registers, _transmitter, _receiver};
    Firmware _firmware{_network, _fpga};
};

}  // namespace
}  // namespace n210

int main(int argc, char **argv) {
    n210::Options options;
    for (int i = 1; i < argc; i++) {
        if (options.take(argv[i])) continue;
        std::fprintf(stderr, "n210: bad option %s; hardware/emulators/stacks/README.md lists the options\n", argv[i]);
        return n210::EXIT_BAD_USAGE;
    }
    setlinebuf(stdout);
    std::signal(SIGUSR1, [](int) { n210::Network::cablePulled = !n210::Network::cablePulled; });
    std::signal(SIGTERM, [](int) { n210::terminated = 1; });
    try {
        n210::Radio radio(options);
        std::printf("ready\n");
        radio.runUntilTerminated();
        radio.printLastLine();
    } catch (const std::system_error &error) {
        std::fprintf(stderr, "n210: %s\n", error.what());
        return n210::EXIT_NO_PORT;
    }
}
