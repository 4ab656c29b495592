// A USB bus with one radio on it, and the queue of transfers that wait for its samples.
//
// The bus has no thread. A transfer is given its samples' numbers when it is submitted, and so the time at which it
// is due. The samples are rendered, and the callback is run, by whichever thread of the driver handles events.

#pragma once

#include "air.hpp"
#include "hackrf.hpp"
#include "host.hpp"
#include "radio.hpp"
#include "rtlsdr.hpp"

#include <libusb-1.0/libusb.h>
#include <unistd.h>

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <limits>
#include <memory>
#include <mutex>
#include <utility>

// libusb leaves this type opaque. A handle keeps the radio that it opened, so it stays dead after an unplugging.
struct libusb_device_handle {
    std::shared_ptr<fakeusb::Radio> radio;
};

namespace fakeusb {

// Any thread may call the public methods. Those that return an int return what their namesakes in libusb do.
class Bus {
public:
    bool hasRadio() {
        Lock lock(_mutex);
        return pluggedRadio() != nullptr;
    }

    // The radio that was there at the last look, or null.
    std::shared_ptr<Radio> lastRadio() {
        Lock lock(_mutex);
        return _radio;
    }

    int open(libusb_device_handle **handle) {
        Lock lock(_mutex);
        if (variable("FAKEUSB_OPEN") == "denied") return LIBUSB_ERROR_ACCESS;
        if (!pluggedRadio()) return LIBUSB_ERROR_NO_DEVICE;
        *handle = new libusb_device_handle{_radio};
        return LIBUSB_SUCCESS;
    }

    void close(libusb_device_handle *handle) {
        Lock lock(_mutex);
        std::erase_if(_queue, [handle](const Queued &queued) { return queued.transfer->dev_handle == handle; });
        delete handle;
    }

    int controlTransfer(libusb_device_handle *handle, const ControlRequest &request) {
        sleepS(handle->radio->durationS(request));
        Lock lock(_mutex);
        if (isGone(handle)) return LIBUSB_ERROR_NO_DEVICE;
        const int result = handle->radio->control(request);
        handle->radio->recordSettings();
        return result;
    }

    int bulkTransfer(libusb_device_handle *handle, uint8_t *data, int lengthBytes, int *movedBytes) {
        Lock lock(_mutex);
        if (isGone(handle)) return LIBUSB_ERROR_NO_DEVICE;
        Radio &radio = *handle->radio;
        const long count = lengthBytes / SAMPLE_BYTES;
        const long first = radio.reserve(count);
        const double dueS = radio.timeline().timeOfS(first + count);
        lock.unlock();
        sleepS(dueS - nowS());
        lock.lock();
        unlockAndRender(lock, radio, first, first + count, data);
        *movedBytes = lengthBytes;
        return LIBUSB_SUCCESS;
    }

    int submit(libusb_transfer *transfer) {
        Lock lock(_mutex);
        if (isGone(transfer->dev_handle)) return LIBUSB_ERROR_NO_DEVICE;
        Radio &radio = *transfer->dev_handle->radio;
        const long count = transfer->length / SAMPLE_BYTES;
        const long first = radio.reserve(count);
        const double dueS = radio.streaming() ? radio.timeline().timeOfS(first + count) : NEVER_S;
        _queue.push_back({transfer, first, count, dueS});
        _changed.notify_all();
        return LIBUSB_SUCCESS;
    }

    // A transfer that is due has finished as far as the hardware goes, and can no longer be cancelled.
    int cancel(libusb_transfer *transfer) {
        Lock lock(_mutex);
        for (Queued &queued : _queue) {
            if (queued.transfer != transfer || queued.cancelled || queued.dueS <= nowS()) continue;
            queued.cancelled = true;
            _changed.notify_all();
            return LIBUSB_SUCCESS;
        }
        return LIBUSB_ERROR_NOT_FOUND;
    }

    void forget(libusb_transfer *transfer) {
        Lock lock(_mutex);
        std::erase_if(_queue, [transfer](const Queued &queued) { return queued.transfer == transfer; });
    }

    void interruptEventHandler() {
        Lock lock(_mutex);
        _interrupted = true;
        _changed.notify_all();
    }

    // Waits for a transfer to finish, and then completes all that have. `completed` may be null.
    void handleEvents(double deadlineS, const int *completed) {
        Lock lock(_mutex);
        if (!awaitFinished(lock, deadlineS, completed)) return;
        // Callbacks submit their transfers again, so without this limit a driver that lags would never get out.
        for (size_t left = _queue.size(); left > 0; left--) {
            const bool gone = queueIsOrphaned();
            const auto finished = findFinished(gone);
            if (finished == _queue.end()) return;
            const Queued queued = *finished;
            _queue.erase(finished);
            complete(lock, queued, gone);
        }
    }

private:
    using Lock = std::unique_lock<std::mutex>;

    static constexpr double NEVER_S = std::numeric_limits<double>::infinity();
    static constexpr double IDLE_WAKE_S = 20e-3;          // An idle handler looks this often at its `completed` flag.
    static constexpr double STREAMING_WAKE_S = 3e-3;      // A busy one renders ahead and looks for an unplugging.
    static constexpr double LEAST_RENDER_AHEAD_S = 2e-3;  // Rendering ahead is not worth while for fewer samples.
    static constexpr double LATE_S = 1e-3;                // A transfer that is completed later than this is traced.
    static constexpr uint8_t SIGN_BIT = 0x80;             // Flipping it turns offset binary into two's complement.

    struct Queued {
        libusb_transfer *transfer;
        long firstSample;
        long samples;
        double dueS;
        long renderedSamples = 0;
        bool cancelled = false;
    };

    // Each plugging in makes a new radio, with the settings that it has at power-up.
    const std::shared_ptr<Radio> &pluggedRadio() {
        if (access(variable("FAKEUSB_UNPLUG").c_str(), F_OK) == 0) {
            _radio = nullptr;
        } else if (!_radio) {
            const std::string device = variable("FAKEUSB_DEVICE");
            if (device == "hackrf") _radio = std::make_shared<HackRf>();
            if (device == "rtlsdr") _radio = std::make_shared<RtlSdr>();
            if (_radio) _radio->recordSettings();
        }
        return _radio;
    }

    bool isGone(const libusb_device_handle *handle) { return pluggedRadio() != handle->radio; }

    bool queueIsOrphaned() { return !_queue.empty() && isGone(_queue.front().transfer->dev_handle); }

    std::deque<Queued>::iterator findFinished(bool gone) {
        return std::find_if(_queue.begin(), _queue.end(), [gone](const Queued &queued) {
            return gone || queued.cancelled || queued.dueS <= nowS();
        });
    }

    // Returns false if the deadline, an interruption or the `completed` flag comes before a transfer finishes.
    bool awaitFinished(Lock &lock, double deadlineS, const int *completed) {
        while (!completed || !*completed) {
            if (findFinished(queueIsOrphaned()) != _queue.end()) return true;
            if (nowS() >= deadlineS || std::exchange(_interrupted, false)) return false;
            if (renderAhead(lock)) continue;
            const double wakeS =
                _queue.empty() ? nowS() + IDLE_WAKE_S : std::min(nowS() + STREAMING_WAKE_S, _queue.front().dueS);
            _changed.wait_for(lock, Seconds(std::min(wakeS, deadlineS) - nowS()));
        }
        return false;
    }

    // Renders what the oldest transfer has received so far, so that rendering does not delay its completion.
    // Returns whether there was enough to render.
    bool renderAhead(Lock &lock) {
        if (_queue.empty()) return false;
        const Queued oldest = _queue.front();
        const Radio &radio = *oldest.transfer->dev_handle->radio;
        if (!radio.streaming()) return false;
        const long received = std::min<long>(radio.timeline().samplesBy(nowS()) - oldest.firstSample, oldest.samples);
        if (received - oldest.renderedSamples < LEAST_RENDER_AHEAD_S * radio.timeline().rateHz) return false;
        _queue.front().renderedSamples = received;
        unlockAndRenderUpTo(lock, oldest, received);
        lock.lock();
        return true;
    }

    // The callback runs without the lock, because it calls back into the bus.
    void complete(Lock &lock, const Queued &queued, bool gone) {
        libusb_transfer *transfer = queued.transfer;
        if (queued.cancelled || gone) {
            transfer->status = queued.cancelled ? LIBUSB_TRANSFER_CANCELLED : LIBUSB_TRANSFER_NO_DEVICE;
            transfer->actual_length = 0;
            lock.unlock();
        } else {
            transfer->status = LIBUSB_TRANSFER_COMPLETED;
            transfer->actual_length = transfer->length;
            unlockAndRenderUpTo(lock, queued, queued.samples);
            sitOutStall();
            const double lateS = nowS() - queued.dueS;
            if (lateS > LATE_S) trace("late %.1f ms", 1e3 * lateS);
        }
        transfer->callback(transfer);
        lock.lock();
    }

    // A stall takes up the beginning of each of its periods.
    static void sitOutStall() {
        double periodS = 0;
        double lengthS = 0;
        if (std::sscanf(variable("FAKEUSB_STALL").c_str(), "%lf:%lf", &periodS, &lengthS) != 2) return;
        sleepS(lengthS - std::fmod(nowS(), periodS));
    }

    void unlockAndRenderUpTo(Lock &lock, const Queued &queued, long samples) {
        const Radio &radio = *queued.transfer->dev_handle->radio;
        uint8_t *out = queued.transfer->buffer + SAMPLE_BYTES * queued.renderedSamples;
        unlockAndRender(lock, radio, queued.firstSample + queued.renderedSamples, queued.firstSample + samples, out);
    }

    // Each sample gets the settings of its own instant, however late the host collects it. The bus is unlocked first,
    // so that control requests need not wait for the rendering.
    void unlockAndRender(Lock &lock, const Radio &radio, long first, long end, uint8_t *out) {
        Timeline timeline = radio.timeline();
        const uint8_t flip = radio.model().signedSamples ? SIGN_BIT : 0;
        lock.unlock();

        Lock airLock(_airMutex);
        auto &changes = timeline.changes;
        for (long sample = first; sample < end;) {
            while (changes.size() > 1 && timeline.samplesBy(changes[1].atS) <= sample) changes.pop_front();
            const long blockEnd = (sample / Air::BLOCK_SAMPLES + 1) * Air::BLOCK_SAMPLES;
            long stop = std::min(end, blockEnd);
            if (changes.size() > 1) stop = std::min(stop, long(timeline.samplesBy(changes[1].atS)) + 1);
            uint8_t *into = out + SAMPLE_BYTES * (sample - first);
            _air.render(changes.front().settings, sample, timeline.timeOfS(sample), stop - sample, into);
            sample = stop;
        }
        for (long i = 0; i < SAMPLE_BYTES * (end - first); i++) out[i] ^= flip;
    }

    std::mutex _mutex;  // It guards the radios, the queue and the flag.
    std::condition_variable _changed;
    std::shared_ptr<Radio> _radio;
    std::deque<Queued> _queue;
    bool _interrupted = false;

    std::mutex _airMutex;
    Air _air;
};

}  // namespace fakeusb
