/* What reaches the pins and when: the sample clock, reads, writes and the watchdog. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "card.h"

#define WARM_UP 100
#define USB_CALL_NS 500000

static const struct task *clock_owner, *watchdog;
static int64_t origin_ns, pending_ns, fed_ns;
static double period_ns, on_pin, before_pending;
static int line_high;

static int64_t edge_ns(int64_t edge) { return origin_ns + llround(edge * period_ns); }
static int64_t last_edge(void) { return (int64_t)floor((now() - origin_ns + 0.5) / period_ns); }
static int clock_runs(void) { return clock_owner && !io_error_is("clock"); }

static int expired(void) {
    int64_t until = pins()->enabled_until_ns;
    return until != 0 && until <= now();
}

static void drive_line(void) {
    int guarded = watchdog && *watchdog->channel;
    if (!expired()) pins()->enabled_until_ns = !line_high ? 0 : guarded ? fed_ns + watchdog->timeout_ns : NEVER;
}

void start_clock(const struct task *task) {
    if (task->kind == WATCHDOG) watchdog = task, fed_ns = now(), drive_line();
    if (task->kind != AI) return;
    if (task->clocked) clock_owner = task, period_ns = 1e9 / task->rate;
    origin_ns = now(), pending_ns = 0;
    pins()->run_began_ns = task->clocked ? edge_ns(1) : now();
}

/* A value that is still waiting for its edge never leaves. The pin holds. */
void stop_clock(const struct task *task) {
    if (task->kind == WATCHDOG) watchdog = NULL, drive_line();
    if (task->clocked && pending_ns > now()) {
        pins()->write_volts[(pins()->writes - 1) % QUEUE] = on_pin = before_pending;
        pending_ns = 0;
    }
    if (task == clock_owner) clock_owner = NULL;
}

static int32_t late(const struct task *task, int32_t code) { return task->warns ? code : -code; }

static int32_t check(const char *call, const struct task *task, enum kind kind, const void *reserved) {
    if (!valid(task) || task->kind != kind) return -200088;
    return reserved ? -200492 : refusal(call);
}

int32_t DAQmxWaitForNextSampleClock(struct task *task, double timeout, uint32_t *is_late) {
    int32_t status = check("WaitForNextSampleClock", task, AI, NULL);
    if (status || !task->clocked) return status ? status : -200863;
    if (timeout <= 0) return -200474; /* "for ever" could never be stopped */
    if (!clock_runs()) return sleep_until(now() + llround(timeout * 1e9)), -200474;
    int64_t edge = last_edge(), missed = edge - task->last_edge;
    *is_late = missed > 0 && task->waits++ >= WARM_UP;
    task->waits += missed <= 0;
    task->last_edge = edge;
    if (*is_late && missed >= 3) return -209803;
    sleep_until(edge_ns(++task->last_edge));
    return *is_late ? late(task, 209802) : 0;
}

int32_t DAQmxReadAnalogScalarF64(struct task *task, double timeout, double *value, uint32_t *reserved) {
    int32_t status = check("ReadAnalogScalarF64", task, AI, reserved);
    if (status || !task->running) return status ? status : -200833;
    if (task->clocked) {
        if (!clock_runs()) return sleep_until(now() + llround(timeout * 1e9)), -200284;
        if (last_edge() == task->read_edge) sleep_until(edge_ns(task->read_edge + 1));
        task->read_edge = last_edge();
        if (!task->waits) task->last_edge = task->read_edge;
    } else {
        /* Calls that follow each other at once must still take time, or a virtual clock would stand still. */
        sleep_until(now() + (is_usb() ? USB_CALL_NS : 10000));
    }
    if (io_error_is("read")) return -50405;
    double volts = getenv("STAND_IN_LOOP_BACK") ? (pending_ns > now() ? before_pending : on_pin) : pins()->sensor;
    double step = (task->high - task->low) / 65536;
    *value = isnan(volts) ? volts : fmin(fmax(round(volts / step) * step, task->low), task->high);
    return 0;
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
    if (!task->clocked) {
        if (is_usb()) sleep_until(now() + USB_CALL_NS);
        put(now(), on_pin = value);
    } else if (task->from_ai_clock && clock_runs()) {
        int64_t edge = last_edge();
        if (edge == task->write_edge) return -200795;
        task->write_edge = edge;
        if (clock_owner->waits > WARM_UP && edge > clock_owner->last_edge) status = late(task, 209801);
        before_pending = on_pin;
        put(pending_ns = edge_ns(edge + 1), on_pin = value);
    }
    if (pins()->stall_until_ns > now() && !auto_start) sleep_until(pins()->stall_until_ns);
    return status;
}

int32_t DAQmxWriteDigitalLines(struct task *task, int32_t samples, uint32_t auto_start, double timeout,
                               uint32_t layout, const uint8_t *levels, int32_t *written, uint32_t *reserved) {
    int32_t status = check("WriteDigitalLines", task, LINE, reserved);
    if (status || (status = enter(*levels ? "LineHigh" : "LineLow", NULL))) return status;
    if ((status = auto_start ? start(task) : task->running ? 0 : -200846)) return status;
    if (expired()) return -200678;
    if (watchdog && strcmp(watchdog->channel, task->channel)) watchdog = NULL; /* it guards another line */
    line_high = *levels, *written = 1;
    drive_line();
    return 0;
}

int32_t DAQmxControlWatchdogTask(struct task *task, int32_t action) {
    int32_t status = check("ControlWatchdogTask", task, WATCHDOG, NULL);
    if (status) return status;
    if (action == 1 && expired()) pins()->enabled_until_ns = line_high = 0;
    if (action == 0 && task->running) fed_ns = now(), drive_line();
    return 0;
}

int32_t DAQmxResetDevice(const char *device) {
    ENTER(NULL);
    if (!is_usb()) put(now(), on_pin = 0);
    return 0;
}
