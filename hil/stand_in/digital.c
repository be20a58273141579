/* Counters, digital inputs, and lines that nothing drives. */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "card.h"

#define SUPPLY 5.0
#define HIGHEST_LOW 0.8 /* V: above it, a TTL input may read high */
enum { COMES_UP_HIGH = 10192, COMES_UP_LOW = 10214, COMES_UP_UNDRIVEN = 10310 };

static double undriven_volts(void) {
    double up = setting_or("STAND_IN_PULL_UP", INFINITY), down = setting_or("STAND_IN_PULL_DOWN", 1e9);
    return SUPPLY * down / (up + down);
}

static int32_t power_up_state(int line) {
    char high[32], low[32];
    const char *states = setting("STAND_IN_POWER_UP") ?: "";
    snprintf(high, sizeof high, "line%d=high", line);
    snprintf(low, sizeof low, "line%d=low", line);
    return strstr(states, high) ? COMES_UP_HIGH : strstr(states, low) ? COMES_UP_LOW : COMES_UP_UNDRIVEN;
}

/* What a voltmeter on a line shows after power-up. Only the stand-in has this. */
int32_t StandInMillivoltsAtPowerUp(int32_t line) {
    int32_t state = power_up_state(line);
    return (int32_t)lround(1000 * (state == COMES_UP_HIGH ? SUPPLY : state == COMES_UP_LOW ? 0 : undriven_volts()));
}

/* Pairs of a line's name and a place for its state follow, up to a NULL. */
int32_t DAQmxGetDigitalPowerUpStates(const char *device, const char *name, ...) {
    if (setting_is("STAND_IN_POWER_UP", "fixed")) return -200197;
    va_list rest;
    va_start(rest, name);
    for (; name; name = va_arg(rest, const char *)) *va_arg(rest, int32_t *) = power_up_state(atoi(strrchr(name, 'e') + 1));
    va_end(rest);
    return 0;
}

/* A filter is sure to block a pulse of half its width. */
static int glitch_passes(const struct task *task, int input) {
    double width = setting_or("STAND_IN_GLITCHES", 0);
    return width > 0 && !(task->filtered[input] && width <= task->filter_widths[input] / 2);
}

int32_t DAQmxReadDigitalScalarU32(struct task *task, double timeout, uint32_t *bits, uint32_t *reserved) {
    int32_t status = check("ReadDigitalScalarU32", task, LINE_IN, reserved);
    if (status || !task->running) return status ? status : -200473;
    if (io_error_is("line_in")) return -50152;
    int level = level_on(wire_of("line", task->numbers[0])) || undriven_volts() > HIGHEST_LOW; /* a contact to 5 V */
    *bits = (uint32_t)(level != glitch_passes(task, 0)) << task->numbers[0]; /* in its place in the port */
    spend("STAND_IN_CALL_US");
    return 0;
}

void start_counter(struct task *task) { task->counts_at_start = counts_on(wire_of("ctr", task->numbers[0])); }

int32_t DAQmxReadCounterScalarU32(struct task *task, double timeout, uint32_t *count, uint32_t *reserved) {
    int32_t status = check("ReadCounterScalarU32", task, COUNTER, reserved);
    int stale = 0;
    if (status || !task->running) return status ? status : task->clocked ? -200833 : -200473;
    int lost = !task->ended && clocks_missed(task) >= 3;
    if ((status = await_sample(task, timeout, &stale))) return status;
    if (lost) return lose_clocks(task, -201027);
    task->counts_at_start -= glitch_passes(task, 0) + glitch_passes(task, 1);
    if (io_error_is("counter")) return -50152;
    int64_t counts = counts_on(wire_of("ctr", task->numbers[0])) - task->counts_at_start;
    if (!stale) task->last[0] = (uint32_t)(counts + (int64_t)setting_or("STAND_IN_COUNTS_FROM", 0));
    *count = (uint32_t)task->last[0];
    spend("STAND_IN_CALL_US");
    return 0;
}
