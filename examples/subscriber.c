/* A subscriber in C. It prints the channels that may be used, each time that they change.
 *
 *     cc examples/subscriber.c -o subscriber -lzmq -ljansson
 *     ./subscriber [ENDPOINT [DECISIONS]]
 *
 * It fails closed: a grant ends at its expiry unless it is renewed, on a withdrawal, when the sensor is no longer running, and on any
 * message that cannot be understood. docs/stream.md describes the messages. It has no CURVE, so keep it on loopback.
 */
#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <jansson.h>
#include <zmq.h>

enum { MAX_CHANNELS = 4096, MAX_RUN_ID = 128, MAX_TOPIC = 32 };
static const int64_t NS_PER_MS = 1000000;
static const int64_t MAX_MESSAGE_BYTES = 4 << 20;
static const double CLOCK_SLACK_S = 1e-3; /* by which an expiry may lie more than an interval ahead */
static const double LONGEST_INTERVAL_S = 86400;

/* The end of one channel's grant. Both are 0 if it has none. */
struct expiry {
    int64_t unix_ns;
    int64_t monotonic_ns; /* the same moment, by a clock that cannot be set back */
};

/* What the sensor's messages still allow. */
struct grant {
    char run_id[MAX_RUN_ID];
    json_int_t seq; /* of the newest decision */
    bool is_trusted;
    int channels;
    struct expiry expiry[MAX_CHANNELS];
    double center_hz[MAX_CHANNELS];
};

static int64_t now_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static int64_t time_left_ns(const struct grant *grant, int channel)
{
    int64_t by_wall_ns = grant->expiry[channel].unix_ns - now_ns(CLOCK_REALTIME);
    int64_t by_monotonic_ns = grant->expiry[channel].monotonic_ns - now_ns(CLOCK_MONOTONIC);
    return by_wall_ns < by_monotonic_ns ? by_wall_ns : by_monotonic_ns;
}

/* Ask this just before each transmission. */
static bool may_use(const struct grant *grant, int channel)
{
    return grant->expiry[channel].unix_ns > 0 && time_left_ns(grant, channel) > 0;
}

/* Until the next good decision. */
static void give_up(struct grant *grant)
{
    grant->is_trusted = false;
    memset(grant->expiry, 0, sizeof grant->expiry);
}

/* False if the expiry lies further ahead than the message lasts, so that the two clocks disagree. */
static bool find_expiry(json_int_t expires_unix_ns, double length_s, struct expiry *expiry)
{
    if (expires_unix_ns < 0 || length_s > LONGEST_INTERVAL_S)
        return false;
    int64_t left_ns = expires_unix_ns - now_ns(CLOCK_REALTIME);
    if (left_ns / 1e9 > length_s + CLOCK_SLACK_S)
        return false;
    *expiry = (struct expiry){expires_unix_ns, now_ns(CLOCK_MONOTONIC) + left_ns};
    return true;
}

/* After a decision with one of these flags, no grant counts either. */
static bool is_void(const json_t *flags)
{
    static const char *const voiding[] = {"fault",   "late",   "overflow", "short_read", "underflow",
                                          "invalid", "silent", "dropout",  "retuned",    "warming_up"};
    for (size_t i = 0; i < json_array_size(flags); i++) {
        const char *flag = json_string_value(json_array_get(flags, i));
        for (size_t k = 0; flag && k < sizeof voiding / sizeof *voiding; k++)
            if (strcmp(flag, voiding[k]) == 0)
                return true;
    }
    return false;
}

/* -1 if it is no channel's number. */
static int channel_of(const json_t *value)
{
    json_int_t number = json_is_integer(value) ? json_integer_value(value) : -1;
    return number >= 0 && number < MAX_CHANNELS ? (int)number : -1;
}

/* Version 1 has an even grid, and version 2 lists every centre. */
static bool find_center_hz(json_t *decision, int version, int channel, double *center_hz)
{
    if (version == 2)
        return json_unpack(json_array_get(json_object_get(decision, "centers_hz"), channel), "F", center_hz) == 0;
    double first_hz, width_hz;
    if (version != 1 || json_unpack(decision, "{s:F, s:F}", "first_center_hz", &first_hz, "channel_width_hz", &width_hz))
        return false;
    *center_hz = first_hz + channel * width_hz;
    return true;
}

/* Each of these returns false if nothing may be used any more. */

static bool take_decision(struct grant *grant, json_t *decision)
{
    int version;
    const char *run_id, *states;
    json_int_t seq, expires_unix_ns;
    double start_s, end_s;
    json_t *idle;
    if (json_unpack(decision, "{s:i, s:s, s:I, s:I, s:F, s:F, s:s, s:o}", "version", &version, "run_id", &run_id,
                    "seq", &seq, "expires_unix_ns", &expires_unix_ns, "start_s", &start_s, "end_s", &end_s,
                    "states", &states, "idle", &idle))
        return false;
    if (strlen(run_id) >= MAX_RUN_ID || strlen(states) > MAX_CHANNELS)
        return false;
    if (strcmp(run_id, grant->run_id) == 0 && seq <= grant->seq)
        return false; /* an old decision must not undo a withdrawal */
    strcpy(grant->run_id, run_id);
    grant->seq = seq;

    struct expiry expiry;
    if (!find_expiry(expires_unix_ns, end_s - start_s, &expiry) || is_void(json_object_get(decision, "flags")))
        return false;

    give_up(grant); /* a decision starts afresh: the sensor grants again whatever else may be used */
    grant->channels = (int)strlen(states);
    for (int channel = 0; channel < grant->channels; channel++)
        if (!find_center_hz(decision, version, channel, &grant->center_hz[channel]))
            return false;
    for (size_t i = 0; i < json_array_size(idle); i++) {
        int channel = channel_of(json_array_get(idle, i));
        if (channel < 0 || channel >= grant->channels || states[channel] != 'I')
            return false;
        grant->expiry[channel] = expiry;
    }
    grant->is_trusted = true;
    return true;
}

static bool take_grant(struct grant *grant, json_t *message)
{
    int version;
    const char *run_id;
    json_int_t seq, expires_unix_ns;
    double at_s, until_s;
    json_t *channels;
    struct expiry expiry;
    if (json_unpack(message, "{s:i, s:s, s:I, s:I, s:F, s:F, s:o}", "version", &version, "run_id", &run_id, "seq", &seq,
                    "expires_unix_ns", &expires_unix_ns, "at_s", &at_s, "until_s", &until_s, "channels", &channels))
        return false;
    if (!grant->is_trusted || version != 1 || strcmp(run_id, grant->run_id) != 0 || seq > grant->seq)
        return false; /* it follows a decision that never came, or one that was no good */
    if (!json_is_array(channels) || !find_expiry(expires_unix_ns, until_s - at_s, &expiry))
        return false;
    for (size_t i = 0; seq == grant->seq && i < json_array_size(channels); i++) {
        int channel = channel_of(json_array_get(channels, i));
        if (channel < 0 || channel >= grant->channels)
            return false;
        grant->expiry[channel] = expiry;
    }
    return true;
}

static bool take_withdrawal(struct grant *grant, json_t *withdrawal)
{
    const char *run_id;
    json_int_t seq;
    json_t *channels;
    if (json_unpack(withdrawal, "{s:s, s:I, s:o}", "run_id", &run_id, "seq", &seq, "channels", &channels))
        return false;
    if (strcmp(run_id, grant->run_id) != 0 || seq > grant->seq || !json_is_array(channels))
        return false; /* it amends a decision that never came, so ours is out of date */
    for (size_t i = 0; seq == grant->seq && i < json_array_size(channels); i++) {
        int channel = channel_of(json_array_get(channels, i));
        if (channel < 0)
            return false;
        grant->expiry[channel] = (struct expiry){0, 0};
    }
    return true;
}

static bool take_status(const struct grant *grant, json_t *status)
{
    const char *run_id, *state;
    if (json_unpack(status, "{s:s, s:s}", "run_id", &run_id, "state", &state))
        return false;
    return strcmp(run_id, grant->run_id) == 0 && strcmp(state, "running") == 0;
}

/* The JSON of the frame after the topic, or NULL unless there is exactly one such frame. */
static json_t *receive_body(void *socket)
{
    json_t *body = NULL;
    int more = 0;
    size_t size = sizeof more;
    for (int frames = 0; zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &size) == 0 && more; frames++) {
        zmq_msg_t frame;
        zmq_msg_init(&frame);
        bool is_body = zmq_msg_recv(&frame, socket, 0) >= 0 && frames == 0;
        json_decref(body);
        body = is_body ? json_loadb(zmq_msg_data(&frame), zmq_msg_size(&frame), 0, NULL) : NULL;
        zmq_msg_close(&frame);
    }
    return body;
}

/* Read all that is waiting, since a withdrawal may be queued behind its decision. Returns the count of decisions. */
static long catch_up(void *socket, struct grant *grant)
{
    long decisions = 0;
    for (;;) {
        char topic[MAX_TOPIC] = {0};
        if (zmq_recv(socket, topic, sizeof topic - 1, ZMQ_DONTWAIT) < 0) {
            if (errno != EAGAIN)
                give_up(grant);
            return decisions;
        }
        json_t *body = receive_body(socket);
        bool stands = false;
        if (strcmp(topic, "decision") == 0 || strcmp(topic, "plan-decision") == 0) {
            stands = take_decision(grant, body);
            decisions++;
        } else if (strcmp(topic, "grant") == 0) {
            stands = take_grant(grant, body);
        } else if (strcmp(topic, "withdraw") == 0) {
            stands = take_withdrawal(grant, body);
        } else if (strcmp(topic, "status") == 0) {
            stands = take_status(grant, body);
        }
        if (!stands)
            give_up(grant);
        json_decref(body);
    }
}

/* A real MAC would start and stop its transmissions here. Returns the time until the first of them expires, or -1. */
static int64_t show_changes(const struct grant *grant)
{
    static double shown_hz[MAX_CHANNELS];
    static int shown = -1; /* nothing has been printed yet */
    bool has_changed = false;
    int usable = 0;
    int64_t soonest_ns = INT64_MAX;
    for (int channel = 0; channel < MAX_CHANNELS; channel++) {
        if (may_use(grant, channel)) {
            int64_t left_ns = time_left_ns(grant, channel);
            soonest_ns = left_ns < soonest_ns ? left_ns : soonest_ns;
            has_changed |= shown_hz[usable] != grant->center_hz[channel];
            shown_hz[usable++] = grant->center_hz[channel];
        }
    }
    if (has_changed || usable != shown) {
        printf("may use, in MHz:");
        for (int i = 0; i < usable; i++)
            printf(" %.9g", shown_hz[i] / 1e6);
        printf("%s\n", usable ? "" : " none");
        fflush(stdout);
    }
    shown = usable;
    return !usable ? -1 : soonest_ns > 0 ? soonest_ns : 0;
}

int main(int argc, char **argv)
{
    static const char *const topics[] = {"decision", "plan-decision", "withdraw", "status", "grant"};
    static struct grant grant;
    const char *endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5556";
    long wanted = argc > 2 ? atol(argv[2]) : -1;

    void *context = zmq_ctx_new();
    void *socket = zmq_socket(context, ZMQ_SUB);
    int linger_ms = 0;
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &MAX_MESSAGE_BYTES, sizeof MAX_MESSAGE_BYTES);
    for (size_t i = 0; i < sizeof topics / sizeof *topics; i++)
        zmq_setsockopt(socket, ZMQ_SUBSCRIBE, topics[i], strlen(topics[i]));
    if (zmq_connect(socket, endpoint) != 0) {
        fprintf(stderr, "cannot connect to %s: %s\n", endpoint, zmq_strerror(errno));
        return 2;
    }

    int64_t left_ns = -1;
    for (long decisions = 0; wanted < 0 || decisions < wanted;) {
        /* Wake for a message, or for the expiry. The last millisecond is polled, so that it is never overslept. */
        long timeout_ms = left_ns < 0 ? -1 : (long)(left_ns / NS_PER_MS);
        zmq_poll(&(zmq_pollitem_t){.socket = socket, .events = ZMQ_POLLIN}, 1, timeout_ms);
        decisions += catch_up(socket, &grant);
        left_ns = show_changes(&grant);
    }
    zmq_close(socket);
    zmq_ctx_term(context);
    return 0;
}
