// The two ways in which UHD controls the radio.
//
// The firmware answers at once, and UHD uses it to identify the radio and to read its EEPROMs. Nearly all settings
// then go through the FPGA's queue of commands, where each may wait for a time.

#pragma once

#include "clock.hpp"
#include "network.hpp"
#include "receiver.hpp"
#include "registers.hpp"
#include "transmitter.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cstring>
#include <deque>
#include <map>

namespace n210 {

// The FPGA gives each write to a register its effect, and moves the clock on with TX and RX in step.
class Fpga {
public:
    Fpga(Clock &clock, Log &log, Network &network, Registers &registers, Transmitter &transmitter, Receiver &receiver)
        : _clock(clock), _log(log), _network(network), _registers(registers), _transmitter(transmitter),
          _receiver(receiver) {}

    bool hasCommands() const { return !_commands.empty(); }

    // A packet ends with the command and its value. Only one that has a timestamp has anything before them.
    void queueCommand(const Words &words) {
        const bool timed = words.size() > UNTIMED_COMMAND_WORDS;
        const Tick at = timed ? _clock.timeOf(joinWords(words[vita::TIMESTAMP_HIGH], words[vita::TIMESTAMP_LOW])) : 0;
        _commands.push_back({at, words[words.size() - 2], words.back()});
    }

    // Runs the radio up to this time. A command that waits for its time holds up those behind it.
    void runUntil(Tick time) {
        while (!_commands.empty() && _commands.front().at <= time) {
            streamUntil(_commands.front().at);
            execute(_commands.front());
            _commands.pop_front();
        }
        streamUntil(time);
    }

    void write(Setting setting, uint32_t value) {
        const double oldRxGainDb = _registers.rxGainDb();
        const double oldTxGainDb = _registers.txGainDb();
        const bool changed = _registers[setting] != value;
        _registers[setting] = value;
        switch (setting) {
        case TIME_HIGH:
            if (_registers[TIME_AT_ONCE]) _clock.setTimestamp(joinWords(value, _registers[TIME_LOW]));
            break;
        case SPI_DATA:
            writeSpi(value);
            break;
        case RX_COMMAND_TIME_LOW:
            _receiver.obeyCommand();
            break;
        case RX_CLEAR:
            _receiver.clear();
            break;
        case TX_CLEAR:
            _transmitter.clear();
            break;
        case TX_INTERPOLATION:
            _transmitter.followRate();
            if (changed) _log.event("tx_rate", _registers.interpolator().rateHz());
            break;
        case PINS_WHILE_RECEIVING:
            if (_registers.rxGainDb() != oldRxGainDb) _log.event("rx_gain", _registers.rxGainDb());
            break;
        case PINS_WHILE_DUPLEX:
            if (_registers.txGainDb() != oldTxGainDb) _log.event("tx_gain", _registers.txGainDb());
            break;
        default:
            break;
        }
    }

    // The registers that can be read have numbers of their own. Those that are not modelled read as zero.
    uint32_t read(uint32_t readback) const {
        const Tick now = _clock.now();
        switch (readback) {
        case READ_PINS:
            return (_registers.rxLo.lockedAt(now) ? RX_LOCK_PIN : 0)
                 | (_registers.txLo.lockedAt(now) ? TX_LOCK_PIN : 0);
        case READ_TIME_HIGH:
            return highWord(_clock.timestampOf(now));
        case READ_TIME_LOW:
            return lowWord(_clock.timestampOf(now));
        case READ_VERSION:
            return VERSION;
        case READ_STATUS:
            return REFERENCE_LOCKED;
        default:
            return 0;
        }
    }

private:
    enum Readback { READ_PINS = 9, READ_TIME_HIGH = 10, READ_TIME_LOW = 11, READ_VERSION = 12, READ_STATUS = 13 };
    static constexpr uint32_t RX_LOCK_PIN = 1 << 0;
    static constexpr uint32_t TX_LOCK_PIN = 1 << 16;
    static constexpr uint32_t VERSION = (11 << 16) | 1;  // UHD accepts an image of version 11.1.
    static constexpr uint32_t REFERENCE_LOCKED = 1 << 11;

    enum SpiChip { RX_SYNTHESIZER = 1 << 4, TX_SYNTHESIZER = 1 << 7, ADC = 1 << 8 };
    static constexpr uint32_t SPI_CHIP_MASK = 0xffffff;

    static constexpr size_t UNTIMED_COMMAND_WORDS = 4;
    static constexpr uint32_t COMMAND_WRITES = 1 << 8;
    static constexpr uint32_t COMMAND_REGISTER_MASK = 0xff;
    static constexpr uint32_t ANSWER_WORDS = 4;
    static constexpr uint32_t ANSWER_STREAM_ID = 0;

    // TX and RX take turns of this length, so that RX reads from the rig what TX has only just put there.
    static constexpr Tick TURN_TICKS = 500 * TICKS_PER_US;

    struct Command {
        Tick at;
        uint32_t word;
        uint32_t value;
    };

    void streamUntil(Tick time) {
        while (_clock.now() < time) {
            _clock.advanceTo(std::min(time, _clock.now() + TURN_TICKS));
            _transmitter.catchUp();
            _receiver.catchUp();
        }
    }

    void execute(const Command &command) {
        const bool writes = command.word & COMMAND_WRITES;
        const uint32_t number = command.word & COMMAND_REGISTER_MASK;
        if (writes) write(Setting(number), command.value);
        _receiver.flush();  // There is one cable, so an answer never overtakes earlier samples.
        const uint32_t header = vita::CONTEXT_WITH_STREAM_ID | ANSWER_WORDS;
        _network.send(COMMAND_PORT, {header, ANSWER_STREAM_ID, command.word, writes ? 0 : read(number)});
    }

    void writeSpi(uint32_t word) {
        switch (_registers[SPI_CONTROL] & SPI_CHIP_MASK) {
        case RX_SYNTHESIZER:
            if (_registers.rxLo.write(word, _clock.now())) _log.event("rx_lo", _registers.rxLo.frequencyHz());
            break;
        case TX_SYNTHESIZER:
            if (_registers.txLo.write(word, _clock.now())) _log.event("tx_lo", _registers.txLo.frequencyHz());
            break;
        case ADC:
            _registers.adc.write(word);
            break;
        }
    }

    Clock &_clock;
    Log &_log;
    Network &_network;
    Registers &_registers;
    Transmitter &_transmitter;
    Receiver &_receiver;
    std::deque<Command> _commands;
};

// The EEPROMs on the I2C bus, from which UHD learns that this is an N210 with an SBX. They cannot be changed.
class Eeproms {
public:
    Eeproms() {
        auto &motherboard = _chips[MOTHERBOARD_ADDRESS].bytes;
        motherboard[HARDWARE_OFFSET] = N210_REVISION_4 & 0xff;
        motherboard[HARDWARE_OFFSET + 1] = N210_REVISION_4 >> 8;
        std::memcpy(&motherboard[IP_ADDRESS_OFFSET], IP_ADDRESS, sizeof IP_ADDRESS);
        std::memcpy(&motherboard[SERIAL_OFFSET], SERIAL, sizeof SERIAL);
        addDaughterboard(RX_BOARD_ADDRESS, SBX_RX_ID);
        addDaughterboard(TX_BOARD_ADDRESS, SBX_TX_ID);
    }

    void seek(uint8_t address, uint8_t offset) {
        if (_chips.count(address)) _chips[address].offset = offset;
    }

    uint8_t readNext(uint8_t address) {
        if (!_chips.count(address)) return NOTHING_ON_BUS;
        Chip &chip = _chips[address];
        return chip.bytes[chip.offset++];
    }

private:
    enum Address { MOTHERBOARD_ADDRESS = 0x50, TX_BOARD_ADDRESS = 0x54, RX_BOARD_ADDRESS = 0x55 };
    static constexpr uint8_t NOTHING_ON_BUS = 0xff;

    enum MotherboardOffset { HARDWARE_OFFSET = 0, IP_ADDRESS_OFFSET = 12, SERIAL_OFFSET = 24 };
    static constexpr uint16_t N210_REVISION_4 = 0x0a11;
    static constexpr uint8_t IP_ADDRESS[] = {127, 0, 0, 1};
    static constexpr char SERIAL[] = "EMU210";

    enum DaughterboardOffset { MAGIC_OFFSET = 0, ID_OFFSET = 1, CHECKSUM_OFFSET = 31 };
    static constexpr uint8_t MAGIC = 0xdb;
    static constexpr uint8_t SBX_TX_ID = 0x64;
    static constexpr uint8_t SBX_RX_ID = 0x65;

    struct Chip {
        std::array<uint8_t, 256> bytes{};
        uint8_t offset = 0;
    };

    void addDaughterboard(Address address, uint8_t id) {
        auto &bytes = _chips[address].bytes;
        bytes[MAGIC_OFFSET] = MAGIC;
        bytes[ID_OFFSET] = id;
        bytes[CHECKSUM_OFFSET] = -(MAGIC + id);  // The bytes must add up to zero.
    }

    std::map<uint8_t, Chip> _chips;
};

// The firmware sends each request back with the results filled in, and its letter turned into a capital.
class Firmware {
public:
    Firmware(Network &network, Fpga &fpga) : _network(network), _fpga(fpga) {
        _registers[GPSDO_REGISTER] = NO_GPSDO;
        _registers[MINOR_VERSION_REGISTER] = MINOR_VERSION;
    }

    void answer(Words words) {
        words.resize(MESSAGE_WORDS);
        uint8_t letter = words[LETTER_WORD];
        uint32_t *arguments = &words[FIRST_ARGUMENT_WORD];
        switch (letter) {
        case ASK_ADDRESS:
            arguments[0] = INADDR_LOOPBACK;
            break;
        case PROBE_MTU:
            // The search for the MTU has time-outs of 20 ms, which a busy host misses. Refused, UHD takes 1472 bytes.
            letter = NOT_UNDERSTOOD;
            break;
        case WRITE_I2C:
        case READ_I2C:
            accessI2c(letter == READ_I2C, arguments);
            break;
        case ACCESS_REGISTER:
            accessRegister(arguments);
            break;
        }
        words[VERSION_WORD] = PROTOCOL_VERSION;
        words[LETTER_WORD] = std::toupper(letter);
        _network.send(FIRMWARE_PORT, words);
    }

private:
    static constexpr uint32_t PROTOCOL_VERSION = 12;
    enum Word { VERSION_WORD, LETTER_WORD, SEQUENCE_WORD, FIRST_ARGUMENT_WORD };
    static constexpr int ARGUMENT_WORDS = 6;
    static constexpr int MESSAGE_WORDS = FIRST_ARGUMENT_WORD + ARGUMENT_WORDS;
    enum Letter : uint8_t {
        ASK_ADDRESS = 'a',
        WRITE_I2C = 'h',
        READ_I2C = 'i',
        PROBE_MTU = 'l',
        ACCESS_REGISTER = 'r',
        NOT_UNDERSTOOD = ' ',
    };

    enum Action { READ_FPGA = 1, WRITE_FPGA = 3, READ_FIRMWARE = 5, WRITE_FIRMWARE = 6 };
    // The firmware finds the FPGA's registers at these addresses in its memory.
    static constexpr uint32_t READBACK_BASE = 0x5c00;
    static constexpr uint32_t SETTINGS_BASE = 0x7000;

    static constexpr int REGISTERS = 8;
    enum Register { GPSDO_REGISTER = 3, MINOR_VERSION_REGISTER = 7 };
    static constexpr uint32_t NO_GPSDO = 0x1234abcd;  // This value spares UHD its slow search for a GPS receiver.
    static constexpr uint32_t MINOR_VERSION = 4;

    // The arguments of an I2C request are bytes, in the order that they have on the wire.
    struct I2cArguments {
        uint8_t address;
        uint8_t count;
        uint8_t data[20];
    };

    // A write only sets the place at which the next read begins.
    void accessI2c(bool reads, uint32_t *arguments) {
        I2cArguments i2c;
        swapByteOrder(arguments);
        std::memcpy(&i2c, arguments, sizeof i2c);
        if (reads) {
            const int count = std::min<int>(i2c.count, sizeof i2c.data);
            for (int i = 0; i < count; i++) i2c.data[i] = _eeproms.readNext(i2c.address);
        } else {
            _eeproms.seek(i2c.address, i2c.data[0]);
        }
        std::memcpy(arguments, &i2c, sizeof i2c);
        swapByteOrder(arguments);
    }

    static void swapByteOrder(uint32_t *arguments) {
        for (int i = 0; i < ARGUMENT_WORDS; i++) arguments[i] = htonl(arguments[i]);
    }

    void accessRegister(uint32_t *arguments) {
        const uint32_t address = arguments[0];
        uint32_t &value = arguments[1];
        const uint32_t action = field(arguments[2], 24, 8);
        switch (action) {
        case READ_FPGA:
            value = _fpga.read((address - READBACK_BASE) / WORD_BYTES);
            break;
        case WRITE_FPGA:
            _fpga.write(Setting((address - SETTINGS_BASE) / WORD_BYTES), value);
            break;
        case READ_FIRMWARE:
            value = _registers[address % REGISTERS];
            break;
        case WRITE_FIRMWARE:
            _registers[address % REGISTERS] = value;
            break;
        }
    }

    Network &_network;
    Fpga &_fpga;
    Eeproms _eeproms;
    uint32_t _registers[REGISTERS] = {};
};

}  // namespace n210
