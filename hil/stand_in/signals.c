/* What reaches the analogue pins and when: the sample clock, reads and writes. */
#include <math.h>
#include <stdlib.h>
#include <strings.h>

#include "card.h"

#define WARM_UP 100
#define USB_CALL_NS 500000

static const struct task *clock_owner;
static int64_t origin_ns, pending_ns;
static double period_ns, on_pin, before_pending, last_read, last_connected;

/* A new bench begins with 0 V on its pin, whatever the last one was left with. */
void forget_signals(void) { on_pin = before_pending = last_read = last_connected = 0, pending_ns = 0; }

static int64_t edge_ns(int64_t edge) { return origin_ns + llround(edge * period_ns); }
static int64_t last_edge(void) { return (int64_t)floor((now() - origin_ns + 0.5) / period_ns); }
static int clock_runs(void) { return clock_owner && !clock_owner->ended && !io_error_is("clock"); }

void start_clock(const struct task *task) {
    if (task->clocked) clock_owner = task, period_ns = 1e9 / task->rate;
    origin_ns = now(), pending_ns = 0;
    pins()->run_began_ns = NEVER; /* until the first tick, so that the timed faults of an earlier run end */
    spend("STAND_IN_START_US");
}

static void note_tick(void) {
    if (pins()->run_began_ns == NEVER) pins()->run_began_ns = now();
}

/* A value that is still waiting for its edge never leaves. The pin holds. */
static void drop_pending(void) {
    if (pending_ns <= now()) return;
    on_pin = before_pending, pending_ns = 0;
    *first_output(pins()->writes - 1) = on_pin;
}

void stop_clock(const struct task *task) {
    if (task->clocked) drop_pending();
    if (task == clock_owner) clock_owner = NULL;
}

static int32_t late(const struct task *task, int32_t code) { return task->warns ? code : -code; }

static void stall_in(const char *call) {
    int here = getenv("STAND_IN_STALLS_IN") ? setting_is("STAND_IN_STALLS_IN", call) : !strcasecmp(call, "write");
    if (here && pins()->stall_until_ns > now()) sleep_until(pins()->stall_until_ns);
}

int32_t DAQmxWaitForNextSampleClock(struct task *task, double timeout, uint32_t *is_late) {
    int32_t status = check("WaitForNextSampleClock", task, AI, NULL);
    if (status || !task->clocked) return status ? status : -200863;
    if (timeout <= 0) return -200474; /* "for ever" could never be stopped */
    if (task->ended) return -200714;
    if (!clock_runs()) return sleep_until(now() + llround(timeout * 1e9)), -200474;
    int64_t edge = last_edge(), missed = edge - task->last_edge;
    *is_late = task->waits++ >= WARM_UP && missed > 0;
    task->last_edge = edge;
    if (*is_late && missed >= 3) {
        task->ended = setting_is("STAND_IN_LOST_CLOCKS", "ends");
        return -209803;
    }
    if (task->wait_mode == INTERRUPT) slept_ns += edge_ns(edge + 1) - now();
    sleep_until(edge_ns(++task->last_edge));
    note_tick();
    stall_in("wait");
    return *is_late ? late(task, 209802) : 0;
}

static double stepped(double volts, double span, double bits) {
    double step = span / pow(2, bits);
    return rint(volts / step) * step;
}

static double at_input(void) {
    if (getenv("STAND_IN_LOOP_BACK")) return pending_ns > now() ? before_pending : on_pin;
    if (!pins()->cable_pulled) return last_connected = first_sensor();
    double hum = 2e-3 * sin(1e-9 * now() * 2 * M_PI * 50) + 1e-3 * sin(1e-9 * now() * 2 * M_PI * 1230);
    if (setting_is("STAND_IN_OPEN_INPUT", "grounded")) return hum;
    return setting_is("STAND_IN_OPEN_INPUT", "floating") ? last_connected + hum : first_sensor();
}

int32_t DAQmxReadAnalogScalarF64(struct task *task, double timeout, double *value, uint32_t *reserved) {
    int32_t status = check("ReadAnalogScalarF64", task, AI, reserved);
    int stale = 0;
    if (status || !task->running) return status ? status : -200833;
    if (task->ended) return -200714;
    if (task->clocked) {
        if (!clock_runs()) return sleep_until(now() + llround(timeout * 1e9)), -200284;
        if (last_edge() == task->read_edge) sleep_until(edge_ns(task->read_edge + 1));
        stale = last_edge() > task->read_edge + 1 && setting_is("STAND_IN_AFTER_MISS", "stale");
        task->read_edge = last_edge();
        if (!task->waits) task->last_edge = task->read_edge;
    } else {
        note_tick();
        /* Calls that follow each other at once must still take time, or a virtual clock would stand still. */
        sleep_until(now() + (is_usb() ? USB_CALL_NS : getenv("STAND_IN_CALL_US") ? 0 : 10000));
    }
    if (io_error_is("read")) return -50405;
    /* A card takes the narrowest of its ranges that spans the task's. */
    double reach = fmax(-task->low, task->high), end = reach <= 1 ? 1 : reach <= 5 ? 5 : 10, volts = at_input();
    if (!isnan(volts)) volts = fmin(fmax(stepped(volts, 2 * end, setting_or("STAND_IN_INPUT_BITS", 16)), -end), end);
    *value = last_read = stale ? last_read : volts;
    spend("STAND_IN_CALL_US");
    return 0;
}

static int32_t write_on_next_edge(struct task *task, double value) {
    int64_t edge = last_edge();
    if (refusal("WriteClocked")) return refusal("WriteClocked");
    if (edge == task->write_edge) return -200795;
    task->write_edge = edge;
    before_pending = on_pin;
    put(pending_ns = edge_ns(edge + 1), on_pin = value);
    return clock_owner->waits > WARM_UP && edge > clock_owner->last_edge ? late(task, 209801) : 0;
}

int32_t DAQmxWriteAnalogScalarF64(struct task *task, uint32_t auto_start, double timeout, double value,
                                  uint32_t *reserved) {
    int32_t status = check("WriteAnalogScalarF64", task, AO, reserved);
    if (status) return status;
    if (timeout <= 0) return -200474;
    if (!task->running && !auto_start) return task->clocked ? -200803 : -200846;
    if (auto_start && ((status = enter("WriteOnDemand", task)) || (status = start(task)))) return status;
    if (!(value >= task->low && value <= task->high)) return -200561;
    if (pins()->write_fails || io_error_is("write")) return -50152;
    if (getenv("STAND_IN_OUTPUT_BITS"))
        value = stepped(value, is_usb() ? 5 : 20, setting_or("STAND_IN_OUTPUT_BITS", 0));
    spend("STAND_IN_CALL_US");
    if (!task->clocked) {
        if (is_usb()) sleep_until(now() + USB_CALL_NS);
        put(now(), on_pin = value);
    } else if (task->from_ai_clock && clock_runs()) {
        status = write_on_next_edge(task, value);
    }
    if (!auto_start) stall_in("write");
    return status;
}

int32_t DAQmxResetDevice(const char *device) {
    ENTER(NULL);
    if (!is_device(device)) return -200220;
    if (!is_usb() && !strcasecmp(device, device_with(AO))) put(now(), on_pin = 0);
    return 0;
}
