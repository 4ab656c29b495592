// An LD_PRELOAD stand-in for libusb-1.0, with one HackRF One or one RTL-SDR dongle behind it. No real USB is touched.
//
// This file holds the functions that librtlsdr and libhackrf call. The headers beside it are compiled as part of it,
// which keeps the build short. The FAKEUSB_ variables that set the air and the faults are listed in ../README.md.

#include "bus.hpp"

#include <libusb-1.0/libusb.h>

#include <cstdio>
#include <cstdlib>

namespace {

constexpr uint16_t DEVICE_RELEASE = 0x0106;  // libhackrf takes this for the version of the firmware's USB interface.
constexpr int ONLY_CONFIGURATION = 1;
enum StringIndex : uint8_t { MANUFACTURER = 1, PRODUCT = 2, SERIAL = 3 };

// The bus is never destroyed, because a driver's thread may still use it while the process exits.
fakeusb::Bus &bus() {
    static fakeusb::Bus *const only = new fakeusb::Bus;
    return *only;
}

// Contexts and devices are opaque and there is one of each, so any pointer but null will do.
libusb_context *onlyContext() { return reinterpret_cast<libusb_context *>(&bus()); }
libusb_device *onlyDevice() { return reinterpret_cast<libusb_device *>(&bus()); }

}  // namespace

extern "C" {

// ---- The library

int libusb_init(libusb_context **context) {
    if (context) *context = onlyContext();
    return LIBUSB_SUCCESS;
}

void libusb_exit(libusb_context *) {}

const char *libusb_strerror(int code) {
    if (code == LIBUSB_ERROR_NO_DEVICE) return "No such device (it may have been disconnected)";
    if (code == LIBUSB_ERROR_ACCESS) return "Access denied (insufficient permissions)";
    if (code == LIBUSB_ERROR_BUSY) return "Resource busy";
    return "Other error";
}

// ---- Finding the radio

ssize_t libusb_get_device_list(libusb_context *, libusb_device ***list) {
    const bool present = bus().hasRadio();
    *list = new libusb_device *[2]{present ? onlyDevice() : nullptr, nullptr};
    return present ? 1 : 0;
}

void libusb_free_device_list(libusb_device **list, int) { delete[] list; }

libusb_device *libusb_get_device(libusb_device_handle *) { return onlyDevice(); }

int libusb_get_device_descriptor(libusb_device *, libusb_device_descriptor *descriptor) {
    *descriptor = {};
    if (const auto radio = bus().lastRadio()) {
        descriptor->idVendor = radio->model().vendorId;
        descriptor->idProduct = radio->model().productId;
    }
    descriptor->bcdDevice = DEVICE_RELEASE;
    descriptor->iManufacturer = MANUFACTURER;
    descriptor->iProduct = PRODUCT;
    descriptor->iSerialNumber = SERIAL;
    return LIBUSB_SUCCESS;
}

int libusb_get_string_descriptor_ascii(libusb_device_handle *handle, uint8_t index, unsigned char *data, int length) {
    if (index < MANUFACTURER || index > SERIAL) return LIBUSB_ERROR_INVALID_PARAM;
    const fakeusb::Model &model = handle->radio->model();
    const char *const strings[] = {model.manufacturer, model.product, model.serial};
    return std::snprintf(reinterpret_cast<char *>(data), length, "%s", strings[index - MANUFACTURER]);
}

// ---- Opening it

int libusb_open(libusb_device *, libusb_device_handle **handle) { return bus().open(handle); }

libusb_device_handle *libusb_open_device_with_vid_pid(libusb_context *, uint16_t, uint16_t) {
    libusb_device_handle *handle = nullptr;
    bus().open(&handle);
    return handle;
}

void libusb_close(libusb_device_handle *handle) { bus().close(handle); }

int libusb_claim_interface(libusb_device_handle *, int) {
    return fakeusb::variable("FAKEUSB_OPEN") == "busy" ? LIBUSB_ERROR_BUSY : LIBUSB_SUCCESS;
}

int libusb_get_configuration(libusb_device_handle *, int *number) {
    *number = ONLY_CONFIGURATION;
    return LIBUSB_SUCCESS;
}

int libusb_get_active_config_descriptor(libusb_device *, libusb_config_descriptor **descriptor) {
    *descriptor = new libusb_config_descriptor{};
    return LIBUSB_SUCCESS;
}

void libusb_free_config_descriptor(libusb_config_descriptor *descriptor) { delete descriptor; }

int libusb_release_interface(libusb_device_handle *, int) { return LIBUSB_SUCCESS; }
int libusb_set_configuration(libusb_device_handle *, int) { return LIBUSB_SUCCESS; }
int libusb_kernel_driver_active(libusb_device_handle *, int) { return false; }
int libusb_detach_kernel_driver(libusb_device_handle *, int) { return LIBUSB_SUCCESS; }
int libusb_attach_kernel_driver(libusb_device_handle *, int) { return LIBUSB_SUCCESS; }
int libusb_reset_device(libusb_device_handle *) { return LIBUSB_SUCCESS; }

// ---- Transfers that block. They never time out.

int libusb_control_transfer(libusb_device_handle *handle, uint8_t type, uint8_t code, uint16_t value, uint16_t index,
                            unsigned char *data, uint16_t length, unsigned) {
    const bool reads = type & LIBUSB_ENDPOINT_IN;
    return bus().controlTransfer(handle, {reads, code, value, index, data, length});
}

int libusb_bulk_transfer(libusb_device_handle *handle, unsigned char, unsigned char *data, int length, int *moved,
                         unsigned) {
    return bus().bulkTransfer(handle, data, length, moved);
}

// ---- Transfers that are queued

unsigned char *libusb_dev_mem_alloc(libusb_device_handle *, size_t length) {
    return static_cast<unsigned char *>(std::calloc(length, 1));
}

int libusb_dev_mem_free(libusb_device_handle *, unsigned char *data, size_t) {
    std::free(data);
    return LIBUSB_SUCCESS;
}

libusb_transfer *libusb_alloc_transfer(int) {
    return static_cast<libusb_transfer *>(std::calloc(1, sizeof(libusb_transfer)));
}

void libusb_free_transfer(libusb_transfer *transfer) {
    bus().forget(transfer);
    std::free(transfer);
}

int libusb_submit_transfer(libusb_transfer *transfer) { return bus().submit(transfer); }

int libusb_cancel_transfer(libusb_transfer *transfer) { return bus().cancel(transfer); }

void libusb_interrupt_event_handler(libusb_context *) { bus().interruptEventHandler(); }

int libusb_handle_events_timeout_completed(libusb_context *, timeval *timeout, int *completed) {
    const double deadlineS = fakeusb::nowS() + timeout->tv_sec + 1e-6 * timeout->tv_usec;
    bus().handleEvents(deadlineS, completed);
    return LIBUSB_SUCCESS;
}

int libusb_handle_events_timeout(libusb_context *context, timeval *timeout) {
    return libusb_handle_events_timeout_completed(context, timeout, nullptr);
}

}  // extern "C"
