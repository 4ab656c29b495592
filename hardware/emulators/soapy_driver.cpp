// A SoapySDR driver module that is a thin client of soapy.py on 127.0.0.1.
//
// A request is a line of words, and for a write its samples. A reply is a status, a length, and that many bytes.
// A server that has gone makes every call throw, as an unplugged USB radio does. One that is silent makes the
// streams time out and the other calls throw, as a lost Ethernet radio does.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cmath>
#include <complex>
#include <cstdlib>
#include <cstring>
#include <iterator>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>
#include <utility>

namespace {

using SoapySDR::Kwargs;
using Strings = std::vector<std::string>;

constexpr int CALL_TIMEOUT_MS = 1000;
constexpr int GRACE_MS = 500;  // for the server to render what the real device would already hold
constexpr int NEVER_RETURN = -99;
constexpr size_t SAMPLE_BYTES = sizeof(std::complex<float>);

// A virtual clock stands still while the server computes, so the tests that use one ask for more patience.
int extraPatienceMs() {
    const char *given = std::getenv("SDR_SENSE_TEST_PATIENCE_MS");
    return given ? std::atoi(given) : 0;
}

template <typename... Words>
std::string line(const Words &...words) {
    std::ostringstream out;
    out.imbue(std::locale::classic());
    out.precision(17);
    ((out << words << ' '), ...);
    return out.str() + '\n';
}

class Link {
public:
    explicit Link(int port) : _socket(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        const timeval patience{(CALL_TIMEOUT_MS + _extraMs) / 1000, 0};
        setsockopt(_socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(_socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        setsockopt(_socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
        if (connect(_socket, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(_socket);
            throw std::runtime_error("no emulator answers on port " + std::to_string(port));
        }
    }
    Link(const Link &) = delete;
    ~Link() { close(_socket); }

    // Returns false if no reply came in time. The next exchange then waits for that reply instead of asking again.
    bool exchange(const std::string &request, long timeoutUs, std::string &reply) {
        const bool overdue = _waiting;
        if (!overdue) transfer(request.size(), [&](size_t at) {
            return send(_socket, request.data() + at, request.size() - at, MSG_NOSIGNAL);
        });
        _waiting = true;
        pollfd readable{_socket, POLLIN, 0};
        int ready;
        do ready = poll(&readable, 1, timeoutUs / 1000 + (overdue ? 0 : GRACE_MS + _extraMs));
        while (ready < 0 && errno == EINTR);
        if (ready == 0) return false;
        uint32_t header[2];
        receive(reinterpret_cast<char *>(header), sizeof header);
        reply.resize(header[1]);
        receive(reply.data(), reply.size());
        _waiting = false;
        if (header[0] != 0) throw std::runtime_error(reply);
        return true;
    }

    std::string call(const std::string &request) {
        std::lock_guard<std::mutex> lock(_mutex);
        std::string reply;
        if ((_waiting && !exchange("", 0, reply)) || !exchange(request, (CALL_TIMEOUT_MS - GRACE_MS) * 1000L, reply))
            throw std::runtime_error("the device does not answer");
        return reply;
    }

    bool waiting() const { return _waiting; }

    bool unplugged() const {
        char byte;
        return _gone || recv(_socket, &byte, 1, MSG_PEEK | MSG_DONTWAIT) == 0;
    }

private:
    template <typename Step>
    void transfer(size_t size, Step step) {
        for (size_t at = 0; at < size;) {
            const ssize_t moved = _gone ? 0 : step(at);
            if (moved < 0 && errno == EINTR) continue;
            if ((_gone = moved <= 0)) throw std::runtime_error("the device is unplugged");
            at += moved;
        }
    }

    void receive(char *into, size_t size) {
        transfer(size, [&](size_t at) { return recv(_socket, into + at, size - at, 0); });
    }

    const int _socket;
    const int _extraMs = extraPatienceMs();
    bool _waiting = false, _gone = false;
    std::mutex _mutex;
};

// Precedes the samples in the reply to a read.
struct BatchHeader {
    int32_t code, flags;
    int64_t timeNs;
    double rate;
};

struct Stream {
    explicit Stream(int port) : link(port) {}
    Link link;
    int direction = SOAPY_SDR_RX;
    size_t mtu = 0, used = 0;
    BatchHeader batch{};  // code is the number of samples, or an error that has yet to be reported
    std::string reply;
};

class Emulated : public SoapySDR::Device {
public:
    explicit Emulated(const Kwargs &args) : _port(std::stoi(option(args, "port", "30433"))), _link(_port) {
        std::istringstream traits(ask("open", option(args, "num_recv_frames", "0"),
                                      option(args, "num_send_frames", "16"), option(args, "master_clock_rate", "0")));
        traits >> _fillsReads >> _abortsWhenUnplugged;
    }
    ~Emulated() override {
        if (_abortsWhenUnplugged && _link.unplugged()) std::abort();
    }

    std::string getDriverKey() const override { return ask("model"); }
    std::string getHardwareKey() const override { return ask("model"); }
    size_t getNumChannels(int d) const override { return number("channels", d); }
    bool getFullDuplex(int, size_t) const override { return number("full_duplex"); }
    Strings getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CF32}; }
    std::string getNativeStreamFormat(int, size_t, double &fullScale) const override {
        fullScale = number("full_scale");
        return fullScale > 128 ? SOAPY_SDR_CS16 : SOAPY_SDR_CS8;
    }

    Strings listAntennas(int d, size_t) const override { return words(ask("antennas", d)); }
    void setAntenna(int d, size_t, const std::string &name) override { ask("set_antenna", d, name); }
    std::string getAntenna(int d, size_t) const override { return ask("antenna", d); }

    bool hasGainMode(int d, size_t) const override { return number("has_agc", d); }
    void setGainMode(int, size_t, bool automatic) override { ask("set_agc", automatic); }
    bool getGainMode(int, size_t) const override { return number("agc"); }
    void setGain(int d, size_t, double gain) override { ask("set_gain", d, gain); }
    double getGain(int d, size_t) const override { return number("gain", d); }
    SoapySDR::Range getGainRange(int d, size_t) const override { return ranges("gain_range", d).front(); }

    void setFrequency(int d, size_t, double frequency, const Kwargs &) override { ask("tune", d, frequency); }
    double getFrequency(int d, size_t) const override { return number("center", d); }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return ranges("tuning_range"); }

    void setSampleRate(int d, size_t, double rate) override { ask("set_rate", d, rate); }
    double getSampleRate(int d, size_t) const override { return number("rate", d); }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return ranges("rate_ranges"); }
    void setBandwidth(int d, size_t, double width) override { ask("set_bandwidth", d, width); }
    double getBandwidth(int d, size_t) const override { return number("bandwidth", d); }

    bool hasHardwareTime(const std::string &what) const override { return what.empty() && number("has_time"); }
    long long getHardwareTime(const std::string &) const override { return std::stoll(ask("time")); }
    Strings listSensors(int, size_t) const override { return words(ask("sensors")); }
    std::string readSensor(int, size_t, const std::string &name) const override { return ask("sensor", name); }

    SoapySDR::Stream *setupStream(
        int d, const std::string &format, const std::vector<size_t> &channels, const Kwargs &) override {
        if (format != SOAPY_SDR_CF32 || channels.size() > 1 || (!channels.empty() && channels[0] != 0))
            throw std::runtime_error("only CF32 on channel 0 is emulated");
        auto stream = std::make_unique<Stream>(_port);
        stream->direction = d;
        stream->mtu = std::stoul(stream->link.call(line("setup", d)));
        return reinterpret_cast<SoapySDR::Stream *>(stream.release());
    }
    void closeStream(SoapySDR::Stream *handle) override {
        std::unique_ptr<Stream> stream(&of(handle));
        stream->link.call(line("close"));
    }
    size_t getStreamMTU(SoapySDR::Stream *handle) const override { return of(handle).mtu; }
    int activateStream(SoapySDR::Stream *handle, int flags, long long, size_t count) override {
        return flags != 0 || count != 0 ? SOAPY_SDR_NOT_SUPPORTED : activate(of(handle), true);
    }
    int deactivateStream(SoapySDR::Stream *handle, int flags, long long) override {
        return flags != 0 ? SOAPY_SDR_NOT_SUPPORTED : activate(of(handle), false);
    }

    // As in UHD, an error midway gives a short count now and the error next time, and the time-out is per packet.
    int readStream(SoapySDR::Stream *handle, void *const *buffers, size_t count, int &flags, long long &timeNs,
                   long timeoutUs) override {
        Stream &s = of(handle);
        size_t done = 0;
        flags = 0;
        while (done < count) {
            if (s.batch.code >= 0 && s.used == size_t(s.batch.code) && !fetch(s, timeoutUs)) break;
            if (s.batch.code < 0) {
                if (done == 0) return std::exchange(s.batch.code, 0);
                break;
            }
            if (done == 0) flags = s.batch.flags, timeNs = s.batch.timeNs + std::llround(s.used * 1e9 / s.batch.rate);
            const size_t part = std::min({count - done, s.batch.code - s.used, s.mtu - s.used % s.mtu});
            std::memcpy(static_cast<char *>(buffers[0]) + done * SAMPLE_BYTES,
                        s.reply.data() + sizeof(BatchHeader) + s.used * SAMPLE_BYTES, part * SAMPLE_BYTES);
            done += part, s.used += part;
            if (!_fillsReads) break;
        }
        return done ? int(done) : SOAPY_SDR_TIMEOUT;
    }

    int writeStream(SoapySDR::Stream *handle, const void *const *buffers, size_t count, int &flags, long long,
                    long timeoutUs) override {
        const int given = std::exchange(flags, 0);
        if (given & SOAPY_SDR_HAS_TIME) return SOAPY_SDR_NOT_SUPPORTED;
        std::string request = line("write", count, bool(given & SOAPY_SDR_END_BURST), timeoutUs);
        return code(of(handle), request.append(static_cast<const char *>(buffers[0]), count * SAMPLE_BYTES), timeoutUs);
    }

    int readStreamStatus(SoapySDR::Stream *handle, size_t &mask, int &flags, long long &, long timeoutUs) override {
        if (of(handle).direction == SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        const int status = code(of(handle), line("status", timeoutUs), timeoutUs);
        mask = 1, flags = status == 0 ? SOAPY_SDR_END_BURST : 0;
        return status;
    }

private:
    static Stream &of(SoapySDR::Stream *handle) { return *reinterpret_cast<Stream *>(handle); }

    static std::string option(const Kwargs &args, const char *key, const char *otherwise) {
        return args.count(key) ? args.at(key) : otherwise;
    }

    static Strings words(const std::string &text) {
        std::istringstream in(text);
        return {std::istream_iterator<std::string>(in), {}};
    }

    static int activate(Stream &s, bool on) {
        s.link.call(line("activate", on));
        return 0;
    }

    static bool fetch(Stream &s, long timeoutUs) {
        s.used = 0, s.batch.code = 0;
        if (!s.link.exchange(line("read", timeoutUs), timeoutUs, s.reply)) return false;
        std::memcpy(&s.batch, s.reply.data(), sizeof s.batch);
        while (s.batch.code == NEVER_RETURN) pause();
        return s.batch.code != 0;
    }

    // The reply to a TX request that timed out is dropped, since its caller has been told that it failed.
    static int code(Stream &s, const std::string &request, long timeoutUs) {
        if (s.link.waiting() && !s.link.exchange("", timeoutUs, s.reply)) return SOAPY_SDR_TIMEOUT;
        return s.link.exchange(request, timeoutUs, s.reply) ? std::stoi(s.reply) : SOAPY_SDR_TIMEOUT;
    }

    template <typename... Words>
    std::string ask(const Words &...request) const {
        return _link.call(line(request...));
    }

    template <typename... Words>
    double number(const Words &...request) const {
        double value = 0;
        std::istringstream(ask(request...)) >> value;
        return value;
    }

    template <typename... Words>
    SoapySDR::RangeList ranges(const Words &...request) const {
        std::istringstream in(ask(request...));
        SoapySDR::RangeList list;
        for (double low, high; in >> low >> high;) list.emplace_back(low, high);
        return list;
    }

    const int _port;
    mutable Link _link;
    bool _fillsReads = false, _abortsWhenUnplugged = false;
};

// Nothing is found unless a port is named. SoapySDR shares a device between callers whose results here are equal.
SoapySDR::KwargsList find(const Kwargs &args) {
    if (!args.count("port")) return {};
    return {{{"port", args.at("port")}}};
}

SoapySDR::Device *make(const Kwargs &args) { return new Emulated(args); }

const SoapySDR::Registry emulated("emulated", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace
