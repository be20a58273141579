/* What reaches the analogue pins and when: the sample clock, reads and writes. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "card.h"

#define WARM_UP 100
#define USB_CALL_NS 500000
#define DEFAULT_SETTLING 10e-6
#define INPUT_FARADS 100e-12

static const struct task *clock_owner;
static int64_t origin_ns, reads;
static double period_ns, last_connected;

static int64_t edge_ns(int64_t edge) { return origin_ns + llround(edge * period_ns); }
static int64_t last_edge(void) { return (int64_t)floor((now() - origin_ns + 0.5) / period_ns); }
static int clock_runs(void) { return clock_owner && !clock_owner->ended && !io_error_is("clock"); }

void start_clock(const struct task *task) {
    if (task->clocked) clock_owner = task, period_ns = 1e9 / task->rate;
    origin_ns = now();
    pins()->run_began_ns = NEVER; /* until the first tick, so that the timed faults of an earlier run end */
    spend("STAND_IN_START_US");
}

static void note_tick(void) {
    if (pins()->run_began_ns == NEVER) pins()->run_began_ns = now();
}

/* A value that is still waiting for its edge never leaves. The pin holds. */
void stop_clock(const struct task *task) {
    if (task->clocked && task->kind != COUNTER) drop_pending();
    if (task == clock_owner) clock_owner = NULL;
}

static int32_t late(const struct task *task, int32_t code) { return task->warns ? code : -code; }

int32_t lose_clocks(struct task *task, int32_t status) {
    task->ended = setting_is("STAND_IN_LOST_CLOCKS", "ends");
    return status;
}

/* Since the task's last read. */
int64_t clocks_missed(const struct task *task) {
    return task->clocked && clock_runs() && clock_owner->waits > WARM_UP ? last_edge() - task->read_edge - 1 : 0;
}

static void stall_in(const char *call) {
    int here = setting("STAND_IN_STALLS_IN") ? setting_is("STAND_IN_STALLS_IN", call) : !strcasecmp(call, "write");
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
    if (*is_late && missed >= 3)
        return lose_clocks(task, has_clocked_counter() && setting_is("STAND_IN_LOST_IN", "wait") ? -201027 : -209803);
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

static double at_input(int number) {
    struct wire wire = wire_of("ai", number);
    if (setting("STAND_IN_LOOP_BACK")) return driven(wire_of("ao", number));
    if (!wire.of_axis || wire.index) return sensed(wire);
    if (!pins()->cable_pulled) return last_connected = sensed(wire);
    double hum = 2e-3 * sin(1e-9 * now() * 2 * M_PI * 50) + 1e-3 * sin(1e-9 * now() * 2 * M_PI * 1230);
    if (setting_is("STAND_IN_OPEN_INPUT", "grounded")) return hum;
    return setting_is("STAND_IN_OPEN_INPUT", "floating") ? last_connected + hum : sensed(wire);
}

/* What the converter meets at a task's input `i`. */
static double scanned(const struct task *task, int i) {
    int number = task->numbers[i];
    struct wire wire = wire_of("ai", number);
    double volts = at_input(number), ohms = setting_or("STAND_IN_INPUT_OHMS", 0);
    if (task->terminals[i] == DIFFERENTIAL && setting("STAND_IN_WIRING")) volts -= sensed(wire_of("ai", number + 8));
    if (i == 0 || !ohms || !wire.of_axis || wire.index || !pins()->cable_pulled) return volts;
    double interval = task->convert_rate ? 1 / task->convert_rate : 1 / FASTEST_CONVERSION + DEFAULT_SETTLING;
    return volts + at_input(task->numbers[i - 1]) * exp(-interval / (ohms * INPUT_FARADS));
}

int32_t await_sample(struct task *task, double timeout, int *stale) {
    if (task->ended) return -200714;
    if (task->clocked) {
        if (!clock_runs()) return sleep_until(now() + llround(timeout * 1e9)), -200284;
        if (last_edge() == task->read_edge) sleep_until(edge_ns(task->read_edge + 1));
        *stale = last_edge() > task->read_edge + 1 && setting_is("STAND_IN_AFTER_MISS", "stale");
        task->read_edge = last_edge();
        if (!task->waits) task->last_edge = task->read_edge;
    } else {
        note_tick();
        /* Calls that follow each other at once must still take time, or a virtual clock would stand still. */
        sleep_until(now() + (is_usb() ? USB_CALL_NS : setting("STAND_IN_CALL_US") ? 0 : 10000));
    }
    return 0;
}

static int32_t read_analog(const char *call, struct task *task, double timeout, double *values, int room, void *reserved) {
    int32_t status = check(call, task, AI, reserved);
    int stale = 0;
    if (status || !task->running) return status ? status : -200833;
    if (room < task->count) return room == 1 ? -200523 : -200229;
    if ((status = await_sample(task, timeout, &stale))) return status;
    if (io_error_is("read")) return -50405;
    for (int i = 0; i < task->count; i++) {
        /* A card takes the narrowest of its ranges that spans the task's. */
        double reach = fmax(-task->low[i], task->high[i]), end = reach <= 1 ? 1 : reach <= 5 ? 5 : 10;
        double volts = scanned(task, i);
        if (!isnan(volts)) volts = fmin(fmax(stepped(volts, 2 * end, setting_or("STAND_IN_INPUT_BITS", 16)), -end), end);
        values[i] = task->last[i] = stale ? task->last[i] : volts;
    }
    spend("STAND_IN_CALL_US");
    if (setting("STAND_IN_SLOW_EVERY") && ++reads % atoi(setting("STAND_IN_SLOW_EVERY")) == 0) spend("STAND_IN_SLOW_US");
    return 0;
}

int32_t DAQmxReadAnalogScalarF64(struct task *task, double timeout, double *value, uint32_t *reserved) {
    return read_analog("ReadAnalogScalarF64", task, timeout, value, 1, reserved);
}

int32_t DAQmxReadAnalogF64(struct task *task, int32_t samples, double timeout, uint32_t layout, double *values,
                           uint32_t room, int32_t *read, uint32_t *reserved) {
    *read = 1;
    return samples != 1 ? -209815 : read_analog("ReadAnalogF64", task, timeout, values, (int)room, reserved);
}

static int32_t write_on_next_edge(struct task *task, const struct wire *wires, const double *values) {
    int64_t edge = last_edge();
    if (refusal("WriteClocked")) return refusal("WriteClocked");
    if (edge == task->write_edge) return -200795;
    task->write_edge = edge;
    put(edge_ns(edge + 1), task->count, wires, values);
    return clock_owner->waits > WARM_UP && edge > clock_owner->last_edge ? late(task, 209801) : 0;
}

/* All of a task's channels are written, or none. */
static int32_t write_analog(struct task *task, uint32_t auto_start, double timeout, const double *given) {
    int32_t status = 0;
    struct wire wires[MOST_CHANNELS];
    double values[MOST_CHANNELS];
    if (timeout <= 0) return -200474;
    if (!task->running && !auto_start) return task->clocked ? -200803 : -200846;
    if (auto_start && ((status = enter("WriteOnDemand", task)) || (status = start(task)))) return status;
    for (int i = 0; i < task->count; i++) {
        char name[16];
        snprintf(name, sizeof name, "ao%d", task->numbers[i]);
        wires[i] = wire_of("ao", task->numbers[i]), values[i] = given[i];
        if (!(given[i] >= task->low[i] && given[i] <= task->high[i])) return -200561;
        if (pins()->write_fails || io_error_is("write") || io_error_is(name)) return -50152;
        if (setting("STAND_IN_OUTPUT_BITS"))
            values[i] = stepped(given[i], has_unipolar_outputs() ? 5 : 20, setting_or("STAND_IN_OUTPUT_BITS", 0));
    }
    spend("STAND_IN_CALL_US");
    if (!task->clocked) {
        if (is_usb()) sleep_until(now() + USB_CALL_NS);
        put(now(), task->count, wires, values);
    } else if (task->from_ai_clock && clock_runs()) {
        status = write_on_next_edge(task, wires, values);
    }
    if (!auto_start) stall_in("write");
    return status;
}

int32_t DAQmxWriteAnalogScalarF64(struct task *task, uint32_t auto_start, double timeout, double value,
                                  uint32_t *reserved) {
    int32_t status = check("WriteAnalogScalarF64", task, AO, reserved);
    return status ? status : task->count != 1 ? -200524 : write_analog(task, auto_start, timeout, &value);
}

int32_t DAQmxWriteAnalogF64(struct task *task, int32_t samples, uint32_t auto_start, double timeout, uint32_t layout,
                            const double *values, int32_t *written, uint32_t *reserved) {
    int32_t status = check("WriteAnalogF64", task, AO, reserved);
    *written = 1;
    return status ? status : samples != 1 ? -209815 : write_analog(task, auto_start, timeout, values);
}

int32_t DAQmxResetDevice(const char *device) {
    struct wire wires[] = {wire_of("ao", 0), wire_of("ao", 1), wire_of("ao", 2), wire_of("ao", 3)};
    ENTER(NULL);
    if (!is_device(device)) return -200220;
    if (!is_usb() && !strcasecmp(device, device_with(AO))) put(now(), 4, wires, (double[4]){0});
    return 0;
}
