// The radio's Ethernet port: five UDP sockets on 127.0.0.1, which carry big-endian words of 32 bits.

#pragma once

#include "clock.hpp"

#include <arpa/inet.h>
#include <netinet/udp.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <system_error>
#include <vector>

namespace n210 {

using Words = std::vector<uint32_t>;

constexpr int WORD_BYTES = sizeof(uint32_t);

// UHD opens the second receiver's port, but that receiver is not modelled.
enum Port { FIRMWARE_PORT, RX_PORT, TX_PORT, SECOND_RX_PORT, COMMAND_PORT, PORTS };
constexpr uint16_t PORT_NUMBERS[PORTS] = {49152, 49156, 49157, 49158, 49159};

// The header of a VITA-49 packet, in which samples and commands travel. Its low half is the packet's length in words.
namespace vita {
constexpr uint32_t DATA_WITH_STREAM_ID = 0x1 << 28;
constexpr uint32_t CONTEXT_WITH_STREAM_ID = 0x5 << 28;
constexpr uint32_t HAS_TRAILER = 1 << 26;
constexpr uint32_t ENDS_BURST = 1 << 24;
constexpr uint32_t TIMESTAMP_KIND_MASK = 3 << 20;
constexpr uint32_t HAS_TIMESTAMP = 1 << 20;
constexpr int COUNT_SHIFT = 16;
constexpr uint32_t COUNT_MASK = 0xf;
constexpr uint32_t LENGTH_MASK = 0xffff;

// On the ports for samples and commands, the host puts a sequence number in front of each packet.
enum HostWord { SEQUENCE, HEADER, TIMESTAMP_HIGH, TIMESTAMP_LOW };
}  // namespace vita

struct Arrival {
    Tick at;
    Port port;
    sockaddr_in sender;
    Words words;  // They are in the host's byte order, and there are at least two.
};

class Network {
public:
    // A signal handler may set this. While it is set, packets are lost in both directions.
    static inline volatile std::sig_atomic_t cablePulled = 0;

    explicit Network(const Clock &clock) : _clock(clock) {
        for (int port = 0; port < PORTS; port++) _sockets[port] = {openSocket(PORT_NUMBERS[port]), POLLIN, 0};
    }

    // Returns when a packet or a signal arrives, or after the time-out, which must be less than a second.
    void wait(long timeoutNs) {
        const timespec timeout{0, timeoutNs};
        ppoll(_sockets, PORTS, &timeout, nullptr);
    }

    // Returns every packet that waits on any port, in the order of their arrival.
    std::vector<Arrival> receive() {
        std::vector<Arrival> arrivals;
        for (int port = 0; port < PORTS; port++) drain(Port(port), arrivals);
        const auto earlier = [](const Arrival &one, const Arrival &other) { return one.at < other.at; };
        std::stable_sort(arrivals.begin(), arrivals.end(), earlier);
        return arrivals;
    }

    // From now on, what leaves the port of this arrival goes to its sender.
    void replyTo(const Arrival &arrival) { _peers[arrival.port] = arrival.sender; }

    void send(Port port, Words words) {
        for (uint32_t &word : words) word = htonl(word);
        sendBigEndian(port, words);
    }

    // Sends many packets in one system call. The kernel cuts them apart, so only the last may be shorter.
    void sendBatch(Port port, const Words &bigEndianWords, int packetWords) {
        const int packetBytes = WORD_BYTES * packetWords;
        setsockopt(_sockets[port].fd, SOL_UDP, UDP_SEGMENT, &packetBytes, sizeof packetBytes);
        sendBigEndian(port, bigEndianWords);
    }

private:
    static constexpr int RECEIVE_BUFFER_BYTES = 4 << 20;  // It holds all the TX samples that UHD may send ahead.
    static constexpr int MOST_PACKET_WORDS = 2048;
    static constexpr int LEAST_PACKET_WORDS = 2;

    static int openSocket(uint16_t number) {
        const int descriptor = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
        const int on = 1;
        setsockopt(descriptor, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on);
        setsockopt(descriptor, SOL_SOCKET, SO_RCVBUF, &RECEIVE_BUFFER_BYTES, sizeof RECEIVE_BUFFER_BYTES);
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(number);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        if (bind(descriptor, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0)
            throw std::system_error(errno, std::generic_category(), "bind");
        return descriptor;
    }

    static int64_t wholeVariable(const char *name, int64_t otherwise) {
        const char *given = std::getenv(name);
        return given ? std::atol(given) : otherwise;
    }

    void drain(Port port, std::vector<Arrival> &arrivals) {
        while (true) {
            uint32_t data[MOST_PACKET_WORDS];
            alignas(cmsghdr) char ancillary[CMSG_SPACE(sizeof(timespec))];
            sockaddr_in sender;
            iovec buffer{data, sizeof data};
            msghdr message{};
            message.msg_name = &sender;
            message.msg_namelen = sizeof sender;
            message.msg_iov = &buffer;
            message.msg_iovlen = 1;
            message.msg_control = ancillary;
            message.msg_controllen = sizeof ancillary;
            const ssize_t bytes = recvmsg(_sockets[port].fd, &message, 0);
            if (bytes < 0) return;
            if (bytes < LEAST_PACKET_WORDS * WORD_BYTES || cablePulled) continue;
            Words words(data, data + bytes / WORD_BYTES);
            for (uint32_t &word : words) word = ntohl(word);
            arrivals.push_back({arrivalTime(message), port, sender, std::move(words)});
        }
    }

    // The kernel's stamp does not pass through ../slow.c, so it is slowed here in the same way.
    Tick arrivalTime(const msghdr &message) const {
        timespec stamp;
        std::memcpy(&stamp, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof stamp);
        const int64_t unixNs = stamp.tv_sec * NS_PER_S + stamp.tv_nsec;
        return _clock.fromUnixNs(_slowFromUnixNs + (unixNs - _slowFromUnixNs) / _slowness);
    }

    void sendBigEndian(Port port, const Words &words) {
        if (cablePulled) return;
        const auto *peer = reinterpret_cast<const sockaddr *>(&_peers[port]);
        sendto(_sockets[port].fd, words.data(), WORD_BYTES * words.size(), 0, peer, sizeof _peers[port]);
    }

    const Clock &_clock;
    const int64_t _slowness = std::max<int64_t>(1, wholeVariable("SLOW", 1));
    const int64_t _slowFromUnixNs = wholeVariable("SLOW_FROM", 0) * NS_PER_S;
    pollfd _sockets[PORTS];
    sockaddr_in _peers[PORTS] = {};
};

}  // namespace n210
