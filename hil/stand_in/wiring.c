/* Which of a card's terminals is wired to which of the plant's pins, and what is on them. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench.h"

/* WIRING is like "ai0=axis0,ai1=input0*2,ao1=output0,line3=input1*-1,ctr0=axis1*326". The factor is the volts or the
 * counts for each unit, or -1 for an inverted line. Without it, every analogue terminal is on the first axis. */
struct wire wire_of(const char *kind, int number) {
    char wanted[32], what[8];
    struct wire wire = {.factor = 1};
    const char *item = setting("STAND_IN_WIRING");
    if (!item) return wire.connected = wire.of_axis = *kind == 'a', wire;
    int length = snprintf(wanted, sizeof wanted, "%s%d=", kind, number);
    for (; item; item = strchr(item, ',')) {
        item += *item == ',';
        if (!strncmp(item, wanted, length) && sscanf(item + length, "%7[a-z]%d*%lf", what, &wire.index, &wire.factor) >= 2)
            return wire.connected = 1, wire.of_axis = !strcmp(what, "axis"), wire;
    }
    return wire;
}

static const double *shown(void) {
    return pins()->readings + __atomic_load_n(&pins()->shown, __ATOMIC_ACQUIRE) % SHOWN * READINGS;
}

double sensed(struct wire wire) {
    return !wire.connected ? 0 : wire.factor * shown()[wire.index + (wire.of_axis ? 0 : 2 * pins()->axes)];
}

int level_on(struct wire wire) { return wire.connected && (fabs(sensed(wire)) > 0.5) != (wire.factor < 0); }

int64_t counts_on(struct wire wire) {
    if (!wire.connected || !wire.of_axis) return llround(sensed(wire));
    double position = pins()->position_at_zero[wire.index] + pins()->position_per_volt[wire.index] * shown()[wire.index];
    return llround(wire.factor * position);
}

static int width(void) { return (int)(pins()->axes + pins()->outputs); }
static int slot_of(struct wire wire) { return wire.index + (wire.of_axis ? 0 : (int)pins()->axes); }
static double *frame(int64_t write) { return pins()->write_frames + (write & (QUEUE - 1)) * width(); }
static int64_t *time_of(int64_t write) { return pins()->write_times + (write & (QUEUE - 1)); }
static void copy(int64_t to, int64_t from) { memcpy(frame(to), frame(from), width() * sizeof(double)); }

/* A clocked write waits at the queue's end for its edge. */
static int is_pending(void) { return pins()->writes && *time_of(pins()->writes - 1) > now(); }

static double zero_of(struct wire wire) { return wire.of_axis ? setting_or("STAND_IN_AMPLIFIER_ZERO", 0) : 0; }

double driven(struct wire wire) {
    return wire.connected ? zero_of(wire) + frame(pins()->writes - 1 - is_pending())[slot_of(wire)] * wire.factor : 0;
}

void drop_pending(void) {
    if (is_pending()) copy(pins()->writes - 1, pins()->writes - 2);
}

void put(int64_t time_ns, int count, const struct wire *wires, const double *values) {
    int64_t next = pins()->writes, own = next;
    copy(next, next - 1);
    if (is_pending() && time_ns < *time_of(next - 1)) {
        *time_of(next) = *time_of(next - 1);
        copy(own = next - 1, next - 2);
    }
    *time_of(own) = time_ns;
    for (int i = 0; i < count; i++)
        if (wires[i].connected)
            frame(own)[slot_of(wires[i])] = frame(next)[slot_of(wires[i])] = (values[i] - zero_of(wires[i])) / wires[i].factor;
    __atomic_store_n(&pins()->writes, next + 1, __ATOMIC_RELEASE);
}

void put_level(struct wire wire, int level) {
    double value = !!level != (wire.factor < 0);
    wire.factor = 1;
    if (wire.connected) put(now(), 1, &wire, &value);
}

/* What a voltmeter on an analogue output shows. Only the stand-ins have this. */
int32_t StandInMillivoltsOut(int32_t number) { return (int32_t)lround(1000 * driven(wire_of("ao", number))); }
